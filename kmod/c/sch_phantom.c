// SPDX-License-Identifier: GPL-2.0
/*
 * sch_phantom's shell for kernels without Rust. It holds the packets and passes
 * each callback to the logic in sch_phantom.rs, which takes every decision.
 */

#include "shell.h"

/* The logic's interface. Its state is opaque here, and a refusal is a message. */
extern const size_t uno_phantom_state_bytes, uno_phantom_shared_bytes;
const char *uno_phantom_init(void *state, const struct nlattr *options);
const char *uno_phantom_change(void *state, struct uno_device *device, const struct nlattr *options);
int uno_phantom_admit(void *state, struct uno_device *device, struct sk_buff *skb, struct Qdisc *sch);
int uno_phantom_next_band(const void *state);
void uno_phantom_departure(void *state, u32 bytes);
void uno_phantom_reset(void *state);
size_t uno_phantom_stats(void *state, struct uno_device *device, void *out, size_t room);

/* It starts as zeroes. The core may reset and destroy a qdisc whose init has failed. */
struct phantom {
	struct uno_band bands[2];
	/* Set last by an init that succeeds. */
	struct uno_device *device;
	u64 state[];
};

static int answer(const char *refusal, struct netlink_ext_ack *extack)
{
	if (!refusal)
		return 0;
	if (extack)
		extack->_msg = refusal;
	return -EINVAL;
}

static int phantom_init(struct Qdisc *sch, struct nlattr *opt, struct netlink_ext_ack *extack)
{
	struct phantom *q = qdisc_priv(sch);
	int err = answer(uno_phantom_init(q->state, opt), extack);

	if (err)
		return err;
	q->device = uno_device_get(sch, uno_phantom_shared_bytes);
	return q->device ? 0 : -ENOMEM;
}

static void phantom_destroy(struct Qdisc *sch)
{
	struct phantom *q = qdisc_priv(sch);

	if (q->device)
		uno_device_put(q->device);
}

static int phantom_change(struct Qdisc *sch, struct nlattr *opt, struct netlink_ext_ack *extack)
{
	struct phantom *q = qdisc_priv(sch);
	const char *refusal;

	sch_tree_lock(sch);
	refusal = uno_phantom_change(q->state, q->device, opt);
	sch_tree_unlock(sch);
	return answer(refusal, extack);
}

static void phantom_reset(struct Qdisc *sch)
{
	struct phantom *q = qdisc_priv(sch);

	uno_qdisc_reset_queue(&q->bands[0]);
	uno_qdisc_reset_queue(&q->bands[1]);
	if (q->device)
		uno_phantom_reset(q->state);
}

static int phantom_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free)
{
	struct phantom *q = qdisc_priv(sch);
	int band = uno_phantom_admit(q->state, q->device, skb, sch);

	if (band < 0)
		return qdisc_drop(skb, sch, to_free);
	return uno_qdisc_enqueue_tail(skb, sch, &q->bands[band]);
}

static struct sk_buff *phantom_dequeue(struct Qdisc *sch)
{
	struct phantom *q = qdisc_priv(sch);
	struct sk_buff *skb;

	skb = uno_qdisc_dequeue_head(sch, &q->bands[uno_phantom_next_band(q->state)]);
	if (skb)
		uno_phantom_departure(q->state, qdisc_pkt_len(skb));
	return skb;
}

static struct sk_buff *phantom_peek(struct Qdisc *sch)
{
	struct phantom *q = qdisc_priv(sch);

	return uno_qdisc_peek_head(&q->bands[uno_phantom_next_band(q->state)]);
}

static int phantom_dump_stats(struct Qdisc *sch, struct gnet_dump *dump)
{
	struct phantom *q = qdisc_priv(sch);
	u8 stats[256];
	size_t len;

	sch_tree_lock(sch);
	len = uno_phantom_stats(q->state, q->device, stats, sizeof(stats));
	sch_tree_unlock(sch);
	return gnet_stats_copy_app(dump, stats, len);
}

static struct Qdisc_ops phantom_ops __read_mostly = {
	.id = "phantom",
	.owner = THIS_MODULE,
	.init = phantom_init,
	.destroy = phantom_destroy,
	.change = phantom_change,
	.reset = phantom_reset,
	.enqueue = phantom_enqueue,
	.dequeue = phantom_dequeue,
	.peek = phantom_peek,
	.dump_stats = phantom_dump_stats,
};

static int __init phantom_register(void)
{
	phantom_ops.priv_size = sizeof(struct phantom) + uno_phantom_state_bytes;
	return register_qdisc(&phantom_ops);
}

static void __exit phantom_unregister(void)
{
	unregister_qdisc(&phantom_ops);
}

module_init(phantom_register);
module_exit(phantom_unregister);

MODULE_DESCRIPTION("Phantom queue: ECN marks from a virtual queue");
MODULE_ALIAS("net-sch-phantom");
