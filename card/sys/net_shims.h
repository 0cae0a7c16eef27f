/* SPDX-License-Identifier: GPL-2.0-only */
/* What the transport uses of the socket layer. The functions are in net_shims.c. */

#ifndef CARD_NET_SHIMS_H
#define CARD_NET_SHIMS_H

#include <net/tcp.h>

static const int CARD_CONST_IPPROTO_TCP = IPPROTO_TCP;
static const int CARD_CONST_TCP_SYN_SENT = TCP_SYN_SENT;
static const int CARD_CONST_TCP_SYN_RECV = TCP_SYN_RECV;
static const int CARD_CONST_TCP_ESTABLISHED = TCP_ESTABLISHED;
static const int CARD_CONST_TCP_FIN_WAIT2 = TCP_FIN_WAIT2;
static const int CARD_CONST_TCP_CLOSE = TCP_CLOSE;

/* The callbacks for a socket's events, and those that the socket had before. */
struct card_watch {
	void (*on_input)(const void *watcher);
	void (*on_write_space)(const void *watcher);
	const void *watcher;

	void (*data_ready)(struct sock *sk);
	void (*state_change)(struct sock *sk);
	void (*error_report)(struct sock *sk);
	void (*write_space)(struct sock *sk);
};

bool card_in_initial_network(void);

void card_sock_watch(struct sock *sk, struct card_watch *watch);
void card_sock_unwatch(struct sock *sk, const struct card_watch *watch);
void card_sock_configure_for_io(struct sock *sk);
void card_sock_use_reserves(struct sock *sk);
void card_net_open_reserves(void);
void card_net_close_reserves(void);
void card_sock_allow_ipv4(struct sock *sk);
bool card_sock_lock_unless_owned(struct sock *sk);
void card_sock_unlock(struct sock *sk);
int card_sock_state(const struct sock *sk);
int card_sock_error(struct sock *sk);
bool card_sock_can_splice(const struct sock *sk);
bool card_sock_has_room(const struct sock *sk);
bool card_skb_frags_readable(const struct sk_buff *skb);
bool card_sendpage_ok(struct page *page);

#endif
