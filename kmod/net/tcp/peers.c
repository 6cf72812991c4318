// SPDX-License-Identifier: GPL-2.0
/*
 * The peers whose paths a connection has lately overrun, for both shells.
 *
 * A slot is one word, with a peer's hash and the time, so it needs no lock. Peers
 * that share a slot evict each other, and the evicted one is only forgotten.
 */

#include <linux/hash.h>
#include <net/ipv6.h>
#include <net/netns/hash.h>

#include "../bindings.h"

#define SLOT_BITS 10

static u64 uno_overruns[1 << SLOT_BITS];

static u32 peer_hash(const struct sock *sk)
{
	u32 address = (__force u32)sk->sk_daddr;

#if IS_ENABLED(CONFIG_IPV6)
	if (uno_sk_is_ipv6(sk))
		address = __ipv6_addr_jhash(&sk->sk_v6_daddr, 0);
#endif
	return jhash_1word(address, net_hash_mix(sock_net(sk)));
}

void uno_peer_note_overrun(const struct sock *sk)
{
	u32 hash = peer_hash(sk);

	WRITE_ONCE(uno_overruns[hash_32(hash, SLOT_BITS)], (u64)hash << 32 | tcp_jiffies32);
}

bool uno_peer_was_overrun(const struct sock *sk, u32 within_ms)
{
	u32 hash = peer_hash(sk);
	u64 slot = READ_ONCE(uno_overruns[hash_32(hash, SLOT_BITS)]);

	return upper_32_bits(slot) == hash &&
	       tcp_jiffies32 - lower_32_bits(slot) < msecs_to_jiffies(within_ms);
}
