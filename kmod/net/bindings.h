/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What bindgen reads: the kernel's headers, the helpers that wrap its static
 * inlines, macros and bit fields, and the constants that bindgen cannot evaluate.
 */
#ifndef UNO_BINDINGS_H
#define UNO_BINDINGS_H

#include <linux/inet_diag.h>
#include <linux/module.h>
#include <linux/netdevice.h>
#include <net/inet_ecn.h>
#include <net/pkt_sched.h>
#include <net/tcp.h>

enum {
	UNO_CA_PRIV_SIZE = ICSK_CA_PRIV_SIZE,
	UNO_CONG_NON_RESTRICTED = TCP_CONG_NON_RESTRICTED,
	UNO_CONG_NEEDS_ECN = TCP_CONG_NEEDS_ECN,
	UNO_ECN_MODE_RFC3168 = TCP_ECN_MODE_RFC3168,
	UNO_ECN_MODE_ACCECN = TCP_ECN_MODE_ACCECN,
	UNO_EVENT_ECN_IS_CE = CA_EVENT_ECN_IS_CE,
	UNO_EVENT_ECN_NO_CE = CA_EVENT_ECN_NO_CE,
};

/* tcp/helpers.c */
int uno_ca_register(const struct tcp_congestion_ops *ops);
void uno_ca_unregister(void);
void uno_ca_set_needs_ecn(struct sock *sk, bool on);
bool uno_ca_initialized(const struct sock *sk);
bool uno_tcp_is_connecting(const struct sock *sk);
bool uno_tcp_is_recovering(const struct sock *sk);
bool uno_tcp_is_ack_delayed(const struct sock *sk);
u32 uno_tcp_min_rtt(const struct sock *sk);
u32 uno_tcp_idle_us(const struct sock *sk);
void uno_tcp_set_ece(struct sock *sk, bool on);
void uno_tcp_queue_cwr(struct sock *sk);
void uno_tcp_ack_now(struct sock *sk);
void uno_tcp_send_ack(struct sock *sk, u32 rcv_nxt);
bool uno_sk_is_ipv6(const struct sock *sk);
bool uno_sk_can_rehash(const struct sock *sk);
void uno_tcp_rehash(struct sock *sk);
u32 uno_tcp_rehashes(const struct sock *sk);
bool uno_tcp_shorten_rto(struct sock *sk, bool on);
void uno_sk_set_pacing(struct sock *sk, bool on);
void uno_sk_set_pacing_shift(struct sock *sk, u8 shift);
void uno_sk_limit_segments(struct sock *sk, u32 segments);

/* tcp/link.c */
bool uno_links_note(unsigned long event, void *info);
void uno_links_refresh(void);
bool uno_sk_link(struct sock *sk, bool *is_loopback, bool *is_physical, u32 *mbps);

/* tcp/peers.c */
void uno_peer_note_overrun(const struct sock *sk);
bool uno_peer_was_overrun(const struct sock *sk, u32 within_ms);

/* tcp/subflows.c */
bool uno_tcp_is_subflow(const struct sock *sk);
int uno_subflow_exchange(struct sock *sk, u64 rate, u32 valid_us, u64 *others_rate);
void uno_subflow_leave(struct sock *sk);

/* qdisc/helpers.c */
struct uno_band {
	struct qdisc_skb_head q;
};

void *uno_qdisc_priv(struct Qdisc *sch);
void uno_qdisc_lock(struct Qdisc *sch);
void uno_qdisc_unlock(struct Qdisc *sch);
int uno_qdisc_enqueue_tail(struct sk_buff *skb, struct Qdisc *sch, struct uno_band *band);
int uno_qdisc_drop(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
struct sk_buff *uno_qdisc_dequeue_head(struct Qdisc *sch, struct uno_band *band);
struct sk_buff *uno_qdisc_peek_head(const struct uno_band *band);
void uno_qdisc_reset_queue(struct uno_band *band);
u32 uno_qdisc_pkt_len(const struct sk_buff *skb);
u32 uno_qdisc_pkt_segs(const struct sk_buff *skb);
bool uno_is_ecn_capable(const struct sk_buff *skb);
void uno_qdisc_mark(struct sk_buff *skb, struct Qdisc *sch);
u32 uno_random(void);
u64 uno_ktime_get_ns(void);

/* qdisc/device.c */
struct uno_device *uno_device_get(const struct Qdisc *sch, size_t bytes);
void uno_device_put(struct uno_device *device);
void *uno_device_lock(struct uno_device *device);
void uno_device_unlock(struct uno_device *device);

#endif
