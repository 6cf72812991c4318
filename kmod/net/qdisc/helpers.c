// SPDX-License-Identifier: GPL-2.0
/* Static inlines and macros of qdiscs, as functions that Rust can call. */

#include "../bindings.h"

void *uno_qdisc_priv(struct Qdisc *sch)
{
	return qdisc_priv(sch);
}

void uno_qdisc_lock(struct Qdisc *sch)
{
	sch_tree_lock(sch);
}

void uno_qdisc_unlock(struct Qdisc *sch)
{
	sch_tree_unlock(sch);
}

/* The bands hold the packets, and sch->q only counts them. */
int uno_qdisc_enqueue_tail(struct sk_buff *skb, struct Qdisc *sch, struct uno_band *band)
{
	__qdisc_enqueue_tail(skb, &band->q);
	WRITE_ONCE(sch->q.qlen, sch->q.qlen + 1);
	qdisc_qstats_backlog_inc(sch, skb);
	return NET_XMIT_SUCCESS;
}

int uno_qdisc_drop(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free)
{
	return qdisc_drop(skb, sch, to_free);
}

struct sk_buff *uno_qdisc_dequeue_head(struct Qdisc *sch, struct uno_band *band)
{
	struct sk_buff *skb = __qdisc_dequeue_head(&band->q);

	if (skb) {
		WRITE_ONCE(sch->q.qlen, sch->q.qlen - 1);
		qdisc_qstats_backlog_dec(sch, skb);
		qdisc_bstats_update(sch, skb);
	}
	return skb;
}

struct sk_buff *uno_qdisc_peek_head(const struct uno_band *band)
{
	return band->q.head;
}

/* The core zeroes the qdisc's own length and backlog after a reset. */
void uno_qdisc_reset_queue(struct uno_band *band)
{
	__qdisc_reset_queue(&band->q);
}

u32 uno_qdisc_pkt_len(const struct sk_buff *skb)
{
	return qdisc_pkt_len(skb);
}

u32 uno_qdisc_pkt_segs(const struct sk_buff *skb)
{
	return skb_is_gso(skb) ? skb_shinfo(skb)->gso_segs : 1;
}

bool uno_is_ecn_capable(const struct sk_buff *skb)
{
	const __be16 *first;
	__be16 buffer;

	/* Both versions of IP have the ECN field in their first 16 bits. */
	first = skb_header_pointer(skb, skb_network_offset(skb), sizeof(buffer), &buffer);
	if (!first)
		return false;

	switch (skb_protocol(skb, true)) {
	case htons(ETH_P_IP):
		return ntohs(*first) & INET_ECN_MASK;
	case htons(ETH_P_IPV6):
		return (ntohs(*first) >> 4) & INET_ECN_MASK;
	default:
		return false;
	}
}

void uno_qdisc_mark(struct sk_buff *skb, struct Qdisc *sch)
{
	if (INET_ECN_set_ce(skb))
		qdisc_qstats_overlimit(sch);
}

u32 uno_random(void)
{
	return get_random_u32();
}

u64 uno_ktime_get_ns(void)
{
	return ktime_get_ns();
}
