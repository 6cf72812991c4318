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

u32 uno_qdisc_backlog(const struct Qdisc *sch)
{
	return sch->qstats.backlog;
}

void uno_qdisc_overlimit(struct Qdisc *sch)
{
	qdisc_qstats_overlimit(sch);
}

int uno_qdisc_enqueue_tail(struct sk_buff *skb, struct Qdisc *sch)
{
	return qdisc_enqueue_tail(skb, sch);
}

int uno_qdisc_drop(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free)
{
	return qdisc_drop(skb, sch, to_free);
}

struct sk_buff *uno_qdisc_dequeue_head(struct Qdisc *sch)
{
	return qdisc_dequeue_head(sch);
}

struct sk_buff *uno_qdisc_peek_head(struct Qdisc *sch)
{
	return qdisc_peek_head(sch);
}

void uno_qdisc_reset_queue(struct Qdisc *sch)
{
	qdisc_reset_queue(sch);
}

u32 uno_qdisc_pkt_len(const struct sk_buff *skb)
{
	return qdisc_pkt_len(skb);
}

u32 uno_qdisc_pkt_segs(const struct sk_buff *skb)
{
	return skb_is_gso(skb) ? skb_shinfo(skb)->gso_segs : 1;
}

bool uno_set_ce(struct sk_buff *skb)
{
	return INET_ECN_set_ce(skb);
}

u64 uno_ktime_get_ns(void)
{
	return ktime_get_ns();
}
