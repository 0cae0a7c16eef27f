/* SPDX-License-Identifier: GPL-2.0-only */
/* The input of bindgen for bindings.rs. A constant named CARD_CONST_X appears in Rust as X. */

#include <crypto/sha2.h>
#include <linux/pagemap.h>

#include "events_api.h"
#include "net_shims.h"
#include "shims.h"

const gfp_t CARD_CONST_GFP_NOIO = GFP_NOIO;
const gfp_t CARD_CONST___GFP_MEMALLOC = __GFP_MEMALLOC;
const gfp_t CARD_CONST___GFP_NOMEMALLOC = __GFP_NOMEMALLOC;

const blk_mode_t CARD_CONST_BLK_OPEN_READ = BLK_OPEN_READ;
const blk_mode_t CARD_CONST_BLK_OPEN_WRITE = BLK_OPEN_WRITE;

const blk_features_t CARD_CONST_BLK_FEAT_WRITE_CACHE = BLK_FEAT_WRITE_CACHE;
const blk_features_t CARD_CONST_BLK_FEAT_FUA = BLK_FEAT_FUA;
const blk_features_t CARD_CONST_BLK_FEAT_ZONED = BLK_FEAT_ZONED;
const unsigned long CARD_CONST_VM_READAHEAD_PAGES = VM_READAHEAD_PAGES;
const unsigned int CARD_CONST_BLK_MQ_F_NO_SCHED_BY_DEFAULT = BLK_MQ_F_NO_SCHED_BY_DEFAULT;

const blk_opf_t CARD_CONST_REQ_OP_MASK = REQ_OP_MASK;
const blk_opf_t CARD_CONST_REQ_SYNC = REQ_SYNC;
const blk_opf_t CARD_CONST_REQ_IDLE = REQ_IDLE;
const blk_opf_t CARD_CONST_REQ_RAHEAD = REQ_RAHEAD;
const blk_opf_t CARD_CONST_REQ_FUA = REQ_FUA;
const blk_opf_t CARD_CONST_REQ_PREFLUSH = REQ_PREFLUSH;
const blk_opf_t CARD_CONST_REQ_NOUNMAP = REQ_NOUNMAP;
const req_flags_t CARD_CONST_RQF_IO_STAT = RQF_IO_STAT;
const int CARD_CONST_BIOSET_NEED_BVECS = BIOSET_NEED_BVECS;
