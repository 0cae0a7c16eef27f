/* SPDX-License-Identifier: GPL-2.0-only */
/* The input of bindgen for uapi.rs. A constant named CARD_CONST_X appears in Rust as X. */

#include <card.h>

const __u32 CARD_CONST_IOC_NODE = CARD_IOC_NODE;
const __u32 CARD_CONST_IOC_STATUS = CARD_IOC_STATUS;
const __u32 CARD_CONST_IOC_EXPORT = CARD_IOC_EXPORT;
const __u32 CARD_CONST_IOC_ATTACH = CARD_IOC_ATTACH;
const __u32 CARD_CONST_IOC_REMOVE = CARD_IOC_REMOVE;
const __u32 CARD_CONST_IOC_TUNE = CARD_IOC_TUNE;
