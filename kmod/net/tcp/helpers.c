// SPDX-License-Identifier: GPL-2.0
/* Static inlines, macros and bit fields of TCP, as functions that Rust can call. */

#include "../bindings.h"
#include <net/sch_generic.h>

/*
 * The module's algorithm, then its twin without TCP_CONG_NEEDS_ECN. Only the
 * first is registered. Sockets go on using a table after it has been
 * unregistered and pin only its module, so both are part of the module's image.
 */
static struct tcp_congestion_ops uno_ca_tables[2];

int uno_ca_register(const struct tcp_congestion_ops *ops)
{
	if (uno_ca_tables[0].init)
		return -EBUSY;

	uno_ca_tables[0] = *ops;
	uno_ca_tables[1] = *ops;
	uno_ca_tables[1].flags &= ~TCP_CONG_NEEDS_ECN;
	return tcp_register_congestion_control(&uno_ca_tables[0]);
}

void uno_ca_unregister(void)
{
	tcp_unregister_congestion_control(&uno_ca_tables[0]);
}

/*
 * Both tables have one owner, so the socket's reference stays right. The stack
 * takes the twin for another algorithm, so selecting ours again restarts it.
 */
void uno_ca_set_needs_ecn(struct sock *sk, bool on)
{
	const struct tcp_congestion_ops *table = &uno_ca_tables[!on];

	if (inet_csk(sk)->icsk_ca_ops != table) {
		WRITE_ONCE(inet_csk(sk)->icsk_ca_ops, table);
		INET_ECN_dontxmit(sk);
	}
}

bool uno_ca_initialized(const struct sock *sk)
{
	return inet_csk(sk)->icsk_ca_initialized;
}

bool uno_tcp_is_connecting(const struct sock *sk)
{
	return sk->sk_state == TCP_SYN_SENT;
}

bool uno_tcp_is_recovering(const struct sock *sk)
{
	return inet_csk(sk)->icsk_ca_state > TCP_CA_CWR;
}

/* While the stack works through a socket's backlog, it defers even an immediate ACK to the end. */
bool uno_tcp_is_ack_delayed(const struct sock *sk)
{
	return (inet_csk(sk)->icsk_ack.pending & ICSK_ACK_TIMER) ||
	       (READ_ONCE(sk->sk_tsq_flags) & TCPF_ACK_DEFERRED);
}

u32 uno_tcp_min_rtt(const struct sock *sk)
{
	return tcp_min_rtt(tcp_sk(sk));
}

u32 uno_tcp_idle_us(const struct sock *sk)
{
	return jiffies_to_usecs(min_t(u32, tcp_jiffies32 - tcp_sk(sk)->lsndtime, 3600 * HZ));
}

void uno_tcp_set_ece(struct sock *sk, bool on)
{
	if (on)
		tcp_sk(sk)->ecn_flags |= TCP_ECN_DEMAND_CWR;
	else
		tcp_sk(sk)->ecn_flags &= ~TCP_ECN_DEMAND_CWR;
}

void uno_tcp_queue_cwr(struct sock *sk)
{
	tcp_sk(sk)->ecn_flags |= TCP_ECN_QUEUE_CWR;
}

void uno_tcp_ack_now(struct sock *sk)
{
	inet_csk(sk)->icsk_ack.pending |= ICSK_ACK_NOW;
}

void uno_tcp_send_ack(struct sock *sk, u32 rcv_nxt)
{
	__tcp_send_ack(sk, rcv_nxt, 0);
}

bool uno_sk_is_ipv6(const struct sock *sk)
{
#if IS_ENABLED(CONFIG_IPV6)
	return sk->sk_family == AF_INET6 && !ipv6_addr_v4mapped(&sk->sk_v6_daddr);
#else
	return false;
#endif
}

/* c/compat.h defines these for a kernel that lacks SO_TXREHASH or PLB. */
#ifndef sk_allows_rehash
#define sk_allows_rehash(sk) (READ_ONCE((sk)->sk_txrehash) == SOCK_TXREHASH_ENABLED)
#endif
#ifndef tcp_count_rehash
#define tcp_plb_rehashes(sk) READ_ONCE(tcp_sk(sk)->plb_rehash)
static void tcp_count_rehash(struct sock *sk)
{
	WRITE_ONCE(tcp_sk(sk)->plb_rehash, tcp_sk(sk)->plb_rehash + 1);
	NET_INC_STATS(sock_net(sk), LINUX_MIB_TCPPLBREHASH);
}
#endif

bool uno_sk_can_rehash(const struct sock *sk)
{
	return sk->sk_txhash && sk_allows_rehash(sk);
}

/* Counts the move where PLB counts its own, so that ss and nstat show it. */
void uno_tcp_rehash(struct sock *sk)
{
	if (uno_sk_can_rehash(sk)) {
		__sk_rethink_txhash_reset_dst(sk);
		tcp_count_rehash(sk);
	}
}

u32 uno_tcp_rehashes(const struct sock *sk)
{
	return READ_ONCE(tcp_sk(sk)->timeout_rehash) + tcp_plb_rehashes(sk);
}

/* Just above the 40 ms for which Linux usually delays an ACK. */
#define UNO_SHORT_RTO_MIN DIV_ROUND_UP(HZ, 20)

/* Returns whether it has changed the socket. A minimum that somebody else has set stays. */
bool uno_tcp_shorten_rto(struct sock *sk, bool on)
{
	struct inet_connection_sock *icsk = inet_csk(sk);

	if (icsk->icsk_rto_min != (on ? TCP_RTO_MIN : UNO_SHORT_RTO_MIN))
		return false;
	WRITE_ONCE(icsk->icsk_rto_min, on ? UNO_SHORT_RTO_MIN : TCP_RTO_MIN);
	return true;
}

/* Whether fq is the qdisc of the socket's transmit queue. Without a route, it may be. */
static bool uno_sk_may_meet_fq(struct sock *sk)
{
	const struct dst_entry *dst;
	const struct Qdisc *qdisc;
	struct net_device *dev;
	bool is_fq = true;
	int index;

	rcu_read_lock();
	dst = __sk_dst_get(sk);
	if (dst) {
		dev = dst_dev_rcu(dst);
		index = sk_tx_queue_get(sk);
		if (index < 0 || index >= dev->real_num_tx_queues)
			index = 0;
		qdisc = rcu_dereference(netdev_get_tx_queue(dev, index)->qdisc);
		is_fq = !strcmp(qdisc->ops->id, "fq");
	}
	rcu_read_unlock();
	return is_fq;
}

/*
 * fq sets SK_PACING_FQ, and nothing clears it when that qdisc is replaced. An fq
 * further down, as under a bond, works with TCP's timer too, and sets it again.
 */
void uno_sk_set_pacing(struct sock *sk, bool on)
{
	u32 status = READ_ONCE(sk->sk_pacing_status);

	if (!on)
		cmpxchg(&sk->sk_pacing_status, SK_PACING_NEEDED, SK_PACING_NONE);
	else if (status == SK_PACING_NONE || (status == SK_PACING_FQ && !uno_sk_may_meet_fq(sk)))
		cmpxchg(&sk->sk_pacing_status, status, SK_PACING_NEEDED);
}

/* sock_init_data() starts every socket with this. */
#define UNO_DEFAULT_PACING_SHIFT 10

void uno_sk_set_pacing_shift(struct sock *sk, u8 shift)
{
	sk_pacing_shift_update(sk, clamp_t(int, shift, UNO_DEFAULT_PACING_SHIFT, 31));
}

/* Never exceeds what sk_setup_caps() allows. A socket without a route gets a new limit from it. */
void uno_sk_limit_segments(struct sock *sk, u32 segments)
{
	const struct dst_entry *dst;
	u32 most;

	rcu_read_lock();
	dst = __sk_dst_get(sk);
	if (dst && sk_can_gso(sk)) {
		most = READ_ONCE(dst_dev_rcu(dst)->gso_max_segs);
		sk->sk_gso_max_segs = max(min(segments, most), 1U);
	}
	rcu_read_unlock();
}
