// SPDX-License-Identifier: GPL-2.0
/*
 * The layouts that the Rust code relies on, as the kernel's own compiler sees
 * them. Each becomes a compile-time assertion about bindgen's output.
 */

#include "bindings.h"

#define EMIT(rust, value) ({ asm volatile("\n.ascii \"->" rust " %0\"" : : "i"(value)); })
#define SIZE(type) EMIT("size_of::<" #type ">()", sizeof(struct type))
#define FIELD(type, field) EMIT("offset_of!(" #type ", " #field ")", offsetof(struct type, field))

static void __used layouts(void)
{
	SIZE(sock);
	FIELD(sock, sk_wmem_queued);
	FIELD(sock, sk_sndbuf);
	FIELD(sock, sk_pacing_rate);
	FIELD(sock, sk_max_pacing_rate);
	FIELD(sock, sk_gso_max_size);
	FIELD(sock, sk_gso_max_segs);

	SIZE(inet_connection_sock);
	FIELD(inet_connection_sock, icsk_ca_priv);

	SIZE(tcp_sock);
	FIELD(tcp_sock, snd_cwnd);
	FIELD(tcp_sock, snd_cwnd_clamp);
	FIELD(tcp_sock, snd_ssthresh);
	FIELD(tcp_sock, snd_una);
	FIELD(tcp_sock, snd_nxt);
	FIELD(tcp_sock, snd_wnd);
	FIELD(tcp_sock, write_seq);
	FIELD(tcp_sock, high_seq);
	FIELD(tcp_sock, rcv_nxt);
	FIELD(tcp_sock, mss_cache);
	FIELD(tcp_sock, packets_out);
	FIELD(tcp_sock, sacked_out);
	FIELD(tcp_sock, lost_out);
	FIELD(tcp_sock, retrans_out);
	FIELD(tcp_sock, total_retrans);
	FIELD(tcp_sock, delivered);
	FIELD(tcp_sock, delivered_ce);
	FIELD(tcp_sock, lost);
	FIELD(tcp_sock, tcp_mstamp);
	FIELD(tcp_sock, ecn_flags);

	SIZE(rate_sample);
	FIELD(rate_sample, rtt_us);
	FIELD(rate_sample, acked_sacked);
	FIELD(rate_sample, prior_in_flight);
	FIELD(rate_sample, is_ack_delayed);

	SIZE(tcp_congestion_ops);
	FIELD(tcp_congestion_ops, cong_control);
	FIELD(tcp_congestion_ops, set_state);
	FIELD(tcp_congestion_ops, get_info);
	FIELD(tcp_congestion_ops, name);
	FIELD(tcp_congestion_ops, owner);
	FIELD(tcp_congestion_ops, key);
	FIELD(tcp_congestion_ops, flags);
	FIELD(tcp_congestion_ops, init);
	FIELD(tcp_congestion_ops, release);

	SIZE(Qdisc_ops);
	FIELD(Qdisc_ops, id);
	FIELD(Qdisc_ops, priv_size);
	FIELD(Qdisc_ops, enqueue);
	FIELD(Qdisc_ops, dump_stats);
	FIELD(Qdisc_ops, owner);

	SIZE(uno_band);

	SIZE(kernel_param);
	FIELD(kernel_param, ops);
	FIELD(kernel_param, perm);

	SIZE(netlink_ext_ack);
	FIELD(netlink_ext_ack, _msg);

	SIZE(notifier_block);
}
