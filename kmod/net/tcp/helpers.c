// SPDX-License-Identifier: GPL-2.0
/* Static inlines, macros and bit fields of TCP and devices, as functions that Rust can call. */

#include "../bindings.h"

#ifdef CONFIG_CFI
#error "cwnd_event takes a C enum, which a Rust module cannot name to CFI, so the call would trap"
#endif

DEFINE_XARRAY(uno_link_speeds);

bool uno_ca_initialized(const struct sock *sk)
{
	return inet_csk(sk)->icsk_ca_initialized;
}

u8 uno_ca_state(const struct sock *sk)
{
	return inet_csk(sk)->icsk_ca_state;
}

bool uno_ecn_is_possible(const struct sock *sk)
{
	/* Fast Open's SYN, which will ask for it, may be waiting for the first write. */
	return sk->sk_state == TCP_SYN_SENT || !tcp_ecn_disabled(tcp_sk(sk));
}

void uno_ecn_dontxmit(struct sock *sk)
{
	INET_ECN_dontxmit(sk);
}

u32 uno_tcp_min_rtt(const struct sock *sk)
{
	return tcp_min_rtt(tcp_sk(sk));
}

u32 uno_tcp_idle_us(const struct sock *sk)
{
	return jiffies_to_usecs(min_t(u32, tcp_jiffies32 - tcp_sk(sk)->lsndtime, 3600 * HZ));
}

void uno_pacing_status_swap(struct sock *sk, u32 from, u32 to)
{
	cmpxchg(&sk->sk_pacing_status, from, to);
}

struct net_device *uno_sk_dev_rcu(struct sock *sk)
{
	const struct dst_entry *dst = __sk_dst_get(sk);

	return dst ? dst_dev_rcu(dst) : NULL;
}

bool uno_dev_is_loopback(const struct net_device *dev)
{
	return READ_ONCE(dev->flags) & IFF_LOOPBACK;
}

bool uno_dev_is_physical(const struct net_device *dev)
{
	return dev->dev.parent && !dev->rtnl_link_ops;
}

void uno_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void uno_schedule_work(struct work_struct *work)
{
	schedule_work(work);
}
