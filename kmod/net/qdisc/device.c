// SPDX-License-Identifier: GPL-2.0
/* Locked memory that the qdiscs of one device share, for both shells. */

#include "../bindings.h"

struct uno_device {
	struct list_head list;
	const struct net_device *dev;
	unsigned int users;
	spinlock_t lock; /* protects data, and nests inside a qdisc's lock */
	u64 data[];
};

static LIST_HEAD(uno_devices);
static DEFINE_MUTEX(uno_devices_mutex); /* protects the list and each count of users */

/* The data starts as zeroes. Every caller in a module must ask for the same size. */
struct uno_device *uno_device_get(const struct Qdisc *sch, size_t bytes)
{
	struct uno_device *device;

	mutex_lock(&uno_devices_mutex);
	list_for_each_entry(device, &uno_devices, list) {
		if (device->dev == qdisc_dev(sch))
			goto found;
	}
	device = kzalloc(sizeof(*device) + bytes, GFP_KERNEL);
	if (!device)
		goto out;
	device->dev = qdisc_dev(sch);
	spin_lock_init(&device->lock);
	list_add(&device->list, &uno_devices);
found:
	device->users++;
out:
	mutex_unlock(&uno_devices_mutex);
	return device;
}

void uno_device_put(struct uno_device *device)
{
	mutex_lock(&uno_devices_mutex);
	if (!--device->users) {
		list_del(&device->list);
		kfree(device);
	}
	mutex_unlock(&uno_devices_mutex);
}

void *uno_device_lock(struct uno_device *device)
{
	spin_lock_bh(&device->lock);
	return device->data;
}

void uno_device_unlock(struct uno_device *device)
{
	spin_unlock_bh(&device->lock);
}
