/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What bindgen reads: the kernel's headers, the helpers that wrap its static
 * inlines, macros and bit fields, and the constants that bindgen cannot evaluate.
 */
#ifndef UNO_BINDINGS_H
#define UNO_BINDINGS_H

#include <linux/ethtool.h>
#include <linux/inet_diag.h>
#include <linux/module.h>
#include <linux/netdevice.h>
#include <linux/xarray.h>
#include <net/inet_ecn.h>
#include <net/pkt_sched.h>
#include <net/tcp.h>

enum {
	UNO_CA_PRIV_SIZE = ICSK_CA_PRIV_SIZE,
	UNO_CONG_NON_RESTRICTED = TCP_CONG_NON_RESTRICTED,
	UNO_CONG_NEEDS_ECN = TCP_CONG_NEEDS_ECN,
	UNO_ECN_MODE_RFC3168 = TCP_ECN_MODE_RFC3168,
	UNO_ECN_MODE_ACCECN = TCP_ECN_MODE_ACCECN,
	UNO_ECN_QUEUE_CWR = TCP_ECN_QUEUE_CWR,
	UNO_ECN_DEMAND_CWR = TCP_ECN_DEMAND_CWR,
	UNO_GFP_KERNEL = (__force unsigned int)GFP_KERNEL,
	UNO_XA_MARK_0 = (__force unsigned int)XA_MARK_0,
};

/* tcp/helpers.c */
extern struct xarray uno_link_speeds;
bool uno_ca_initialized(const struct sock *sk);
u8 uno_ca_state(const struct sock *sk);
bool uno_ecn_is_possible(const struct sock *sk);
void uno_ecn_dontxmit(struct sock *sk);
u32 uno_tcp_min_rtt(const struct sock *sk);
u32 uno_tcp_idle_us(const struct sock *sk);
void uno_pacing_status_swap(struct sock *sk, u32 from, u32 to);
struct net_device *uno_sk_dev_rcu(struct sock *sk);
bool uno_dev_is_loopback(const struct net_device *dev);
bool uno_dev_is_physical(const struct net_device *dev);
void uno_init_work(struct work_struct *work, work_func_t func);
void uno_schedule_work(struct work_struct *work);

/* qdisc/helpers.c */
struct uno_band {
	struct qdisc_skb_head q;
};

void *uno_qdisc_priv(struct Qdisc *sch);
void uno_qdisc_lock(struct Qdisc *sch);
void uno_qdisc_unlock(struct Qdisc *sch);
void uno_qdisc_overlimit(struct Qdisc *sch);
int uno_qdisc_enqueue_tail(struct sk_buff *skb, struct Qdisc *sch, struct uno_band *band);
int uno_qdisc_drop(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
struct sk_buff *uno_qdisc_dequeue_head(struct Qdisc *sch, struct uno_band *band);
struct sk_buff *uno_qdisc_peek_head(const struct uno_band *band);
void uno_qdisc_reset_queue(struct uno_band *band);
u32 uno_qdisc_pkt_len(const struct sk_buff *skb);
u32 uno_qdisc_pkt_segs(const struct sk_buff *skb);
bool uno_is_ecn_capable(const struct sk_buff *skb);
bool uno_set_ce(struct sk_buff *skb);
u64 uno_ktime_get_ns(void);

#endif
