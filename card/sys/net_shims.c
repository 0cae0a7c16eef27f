// SPDX-License-Identifier: GPL-2.0-only
/* The socket layer's macros and inline functions, and the fields of the opaque struct sock. */

#include "net_shims.h"

/* Only a task that is exiting has no namespaces. */
bool card_in_initial_network(void)
{
	return current->nsproxy && net_eq(current->nsproxy->net_ns, &init_net);
}

/* A listener's children inherit these callbacks, but not the watch. */
static struct card_watch *card_watch_of(const struct sock *sk)
{
	return (void *)((uintptr_t)sk->sk_user_data & SK_USER_DATA_PTRMASK);
}

static void card_sock_input(struct sock *sk)
{
	struct card_watch *watch;

	read_lock_bh(&sk->sk_callback_lock);
	watch = card_watch_of(sk);
	if (watch)
		watch->on_input(watch->watcher);
	read_unlock_bh(&sk->sk_callback_lock);
}

static void card_sock_write_space(struct sock *sk)
{
	struct card_watch *watch;

	read_lock_bh(&sk->sk_callback_lock);
	watch = card_watch_of(sk);
	if (watch) {
		/* TCP's own callback clears the flag once the room is worth a wake-up. */
		watch->write_space(sk);
		if (!test_bit(SOCK_NOSPACE, &sk->sk_socket->flags))
			watch->on_write_space(watch->watcher);
	}
	read_unlock_bh(&sk->sk_callback_lock);
}

void card_sock_watch(struct sock *sk, struct card_watch *watch)
{
	lock_sock(sk);
	write_lock_bh(&sk->sk_callback_lock);
	watch->data_ready = sk->sk_data_ready;
	watch->state_change = sk->sk_state_change;
	watch->error_report = sk->sk_error_report;
	watch->write_space = sk->sk_write_space;
	sk->sk_user_data = (void *)((uintptr_t)watch | SK_USER_DATA_NOCOPY);
	WRITE_ONCE(sk->sk_data_ready, card_sock_input);
	WRITE_ONCE(sk->sk_state_change, card_sock_input);
	WRITE_ONCE(sk->sk_error_report, card_sock_input);
	WRITE_ONCE(sk->sk_write_space, card_sock_write_space);
	write_unlock_bh(&sk->sk_callback_lock);
	release_sock(sk);
}

void card_sock_unwatch(struct sock *sk, const struct card_watch *watch)
{
	lock_sock(sk);
	write_lock_bh(&sk->sk_callback_lock);
	sk->sk_user_data = NULL;
	WRITE_ONCE(sk->sk_data_ready, watch->data_ready);
	WRITE_ONCE(sk->sk_state_change, watch->state_change);
	WRITE_ONCE(sk->sk_error_report, watch->error_report);
	WRITE_ONCE(sk->sk_write_space, watch->write_space);
	write_unlock_bh(&sk->sk_callback_lock);
	release_sock(sk);
}

/*
 * Unlike nbd's, the socket needs no lock classes of its own: the I/O path only
 * queues frames, so reclaim never takes its lock.
 */
void card_sock_configure_for_io(struct sock *sk)
{
	lock_sock(sk);
	sk->sk_allocation = GFP_ATOMIC | __GFP_NOWARN;
	sk->sk_use_task_frag = false;
	release_sock(sk);
}

/*
 * These three are sk_set_memalloc() in parts, because its static key sleeps and
 * patches the kernel, which a link should not wait for. The flag is never
 * cleared: a packet from the reserves may be in the socket's backlog.
 */
void card_sock_use_reserves(struct sock *sk)
{
	sock_set_flag(sk, SOCK_MEMALLOC);
	sk->sk_allocation |= __GFP_MEMALLOC;
}

void card_net_open_reserves(void)
{
	static_branch_inc(&memalloc_socks_key);
}

void card_net_close_reserves(void)
{
	static_branch_dec(&memalloc_socks_key);
}

void card_sock_allow_ipv4(struct sock *sk)
{
	sk->sk_ipv6only = false;
}

bool card_sock_lock_unless_owned(struct sock *sk)
{
	spin_lock_bh(&sk->sk_lock.slock);
	if (!sock_owned_by_user(sk))
		return true;
	spin_unlock_bh(&sk->sk_lock.slock);
	return false;
}

void card_sock_unlock(struct sock *sk)
{
	spin_unlock_bh(&sk->sk_lock.slock);
}

int card_sock_state(const struct sock *sk)
{
	return sk->sk_state;
}

int card_sock_error(struct sock *sk)
{
	return sock_error(sk);
}

bool card_sock_can_splice(const struct sock *sk)
{
	return sk->sk_route_caps & NETIF_F_SG;
}

bool card_sock_has_room(const struct sock *sk)
{
	return sk_stream_memory_free(sk);
}

bool card_skb_frags_readable(const struct sk_buff *skb)
{
	return skb_frags_readable(skb);
}

bool card_sendpage_ok(struct page *page)
{
	return sendpage_ok(page);
}
