// SPDX-License-Identifier: GPL-2.0
/*
 * A table in which the subflows of an MPTCP connection see each other's rates,
 * for both shells.
 *
 * MPTCP's own list of subflows is private to net/mptcp, and needs a lock that an
 * algorithm cannot take. But every subflow's sk_socket is the connection's socket,
 * so that address identifies the connection. It is only compared, never followed.
 *
 * Only a subflow's own callbacks, under its lock, add, write or remove its entry.
 * The other subflows read it under RCU.
 */

#include <linux/hashtable.h>
#include <net/mptcp.h>

#include "../bindings.h"

struct subflow {
	struct hlist_node by_sock;
	struct hlist_node by_connection;
	unsigned long sock;
	unsigned long connection;
	unsigned long rate;
	unsigned long expires; /* in jiffies */
	struct rcu_head rcu;
};

static DEFINE_HASHTABLE(uno_by_sock, 10);
static DEFINE_HASHTABLE(uno_by_connection, 10);
static DEFINE_SPINLOCK(uno_subflows_lock); /* protects changes to both tables */

static struct subflow *find(const struct sock *sk)
{
	struct subflow *entry;

	hash_for_each_possible_rcu(uno_by_sock, entry, by_sock, (unsigned long)sk) {
		if (entry->sock == (unsigned long)sk)
			return entry;
	}
	return NULL;
}

static struct subflow *add(const struct sock *sk, unsigned long connection)
{
	struct subflow *entry = kzalloc(sizeof(*entry), GFP_ATOMIC | __GFP_NOWARN);

	if (!entry)
		return NULL;
	entry->sock = (unsigned long)sk;
	entry->connection = connection;
	entry->expires = jiffies;
	spin_lock_bh(&uno_subflows_lock);
	hash_add_rcu(uno_by_sock, &entry->by_sock, entry->sock);
	hash_add_rcu(uno_by_connection, &entry->by_connection, connection);
	spin_unlock_bh(&uno_subflows_lock);
	return entry;
}

bool uno_tcp_is_subflow(const struct sock *sk)
{
	return sk_is_mptcp(sk);
}

/* Removes the socket's entry, if it has one. */
void uno_subflow_leave(struct sock *sk)
{
	struct subflow *entry;

	rcu_read_lock();
	entry = find(sk);
	if (entry) {
		spin_lock_bh(&uno_subflows_lock);
		hash_del_rcu(&entry->by_sock);
		hash_del_rcu(&entry->by_connection);
		spin_unlock_bh(&uno_subflows_lock);
		kfree_rcu(entry, rcu);
	}
	rcu_read_unlock();
}

/*
 * Publishes the socket's rate for valid_us, and adds up the valid rates of the
 * connection's other subflows. Returns their number, or -1 if the connection is
 * unknown, as it is before accept() and after close(), or if memory is short.
 */
int uno_subflow_exchange(struct sock *sk, u64 rate, u32 valid_us, u64 *others_rate)
{
	unsigned long connection = (unsigned long)READ_ONCE(sk->sk_socket);
	struct subflow *own, *other;
	int count = 0;

	if (!connection)
		return -1;

	rcu_read_lock();
	own = find(sk);
	if (!own || own->connection != connection) {
		uno_subflow_leave(sk);
		own = add(sk, connection);
	}
	if (!own) {
		rcu_read_unlock();
		return -1;
	}
	WRITE_ONCE(own->rate, min_t(u64, rate, ULONG_MAX));
	WRITE_ONCE(own->expires, jiffies + usecs_to_jiffies(valid_us));

	*others_rate = 0;
	hash_for_each_possible_rcu(uno_by_connection, other, by_connection, connection) {
		if (other != own && other->connection == connection &&
		    time_is_after_jiffies(READ_ONCE(other->expires))) {
			*others_rate += READ_ONCE(other->rate);
			count++;
		}
	}
	rcu_read_unlock();
	return count;
}
