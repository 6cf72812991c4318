// SPDX-License-Identifier: GPL-2.0
/*
 * A table of each device's speed, for both shells.
 *
 * Asking a driver takes the RTNL and may sleep, and an algorithm runs in softirq.
 * Some device events even come with the device's own lock held. So a shell's
 * notifier only marks entries as stale, and its work item asks the drivers.
 *
 * The table maps a device's address to its speed, shifted left by one, and a bit
 * that says whether it is physical. It changes only under the RTNL, and a device
 * leaves it on being unregistered, so under the RTNL each index is a live device.
 */

#include <linux/ethtool.h>
#include <linux/if_vlan.h>

#include "../bindings.h"

#define STALE XA_MARK_0

static DEFINE_XARRAY(uno_links);

static int mark_stale(struct net_device *dev, struct netdev_nested_priv *unused)
{
	xa_set_mark(&uno_links, (unsigned long)dev, STALE);
	return 0;
}

/* Takes in a netdevice event, and returns whether uno_links_refresh() must run. */
bool uno_links_note(unsigned long event, void *info)
{
	struct net_device *dev = netdev_notifier_info_to_dev(info);

	switch (event) {
	case NETDEV_UNREGISTER:
		xa_erase(&uno_links, (unsigned long)dev);
		return false;
	case NETDEV_UP:
		/* If memory is short, the entry is missing and the speed stays unknown. */
		xa_store(&uno_links, (unsigned long)dev, xa_mk_value(0), GFP_KERNEL);
		fallthrough;
	case NETDEV_DOWN:
	case NETDEV_CHANGE:
	case NETDEV_PRECHANGEUPPER:
	case NETDEV_CHANGEUPPER:
	case NETDEV_CHANGELOWERSTATE:
		/* A bond or VLAN has no event of its own when a device below it changes. */
		mark_stale(dev, NULL);
		rcu_read_lock();
		netdev_walk_all_upper_dev_rcu(dev, mark_stale, NULL);
		rcu_read_unlock();
		return true;
	default:
		return false;
	}
}

/*
 * VLANs, bonds and teams send everything through the devices below them. Bridges
 * and macvlans also deliver locally, at a rate that no device limits.
 */
static int is_virtual(struct net_device *dev, struct netdev_nested_priv *unused)
{
	if (is_vlan_dev(dev) || netif_is_lag_master(dev))
		return 0;
	return !dev->dev.parent || dev->rtnl_link_ops;
}

void uno_links_refresh(void)
{
	struct ethtool_link_ksettings settings;
	unsigned long index, value;
	void *entry;

	rtnl_lock();
	xa_for_each_marked(&uno_links, index, entry, STALE) {
		struct net_device *dev = (struct net_device *)index;

		xa_clear_mark(&uno_links, index, STALE);
		value = !is_virtual(dev, NULL) && !netdev_walk_all_lower_dev(dev, is_virtual, NULL);
		if (netif_running(dev) && !__ethtool_get_link_ksettings(dev, &settings))
			value |= (unsigned long)settings.base.speed << 1;
		xa_store(&uno_links, index, xa_mk_value(value), GFP_KERNEL);
	}
	rtnl_unlock();
}

/* Describes the device of the socket's cached route, and returns whether there is one. */
bool uno_sk_link(struct sock *sk, bool *is_loopback, bool *is_physical, u32 *mbps)
{
	const struct dst_entry *dst;
	struct net_device *dev;
	unsigned long value;

	rcu_read_lock();
	dst = __sk_dst_get(sk);
	dev = dst ? dst_dev_rcu(dst) : NULL;
	if (dev) {
		value = xa_to_value(xa_load(&uno_links, (unsigned long)dev));
		*is_loopback = READ_ONCE(dev->flags) & IFF_LOOPBACK;
		*is_physical = value & 1;
		*mbps = value >> 1;
	}
	rcu_read_unlock();
	return dev;
}
