/* The maps. Each interface has its own, but shares pairs, buckets, census and receipts. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "layout.h"

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define NS_PER_S 1000000000ULL
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

const volatile struct table_shape tables;

/* An array that Go maps into its memory. */
#define SHARED_ARRAY(name, value_type, entries)    \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);  \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, entries);      \
		__type(key, __u32);                \
		__type(value, value_type);         \
	} name SEC(".maps")

SHARED_ARRAY(settings, struct settings, 1);
SHARED_ARRAY(policies, struct policies, 1);
SHARED_ARRAY(clock, struct clock, 1);
SHARED_ARRAY(nic_clock, struct nic_clock, 1);
SHARED_ARRAY(queues, struct queue, MAX_QUEUES);
SHARED_ARRAY(census, struct census, 1);
SHARED_ARRAY(receipts, struct receipts, 1);
SHARED_ARRAY(misses, struct misses, 1);
/* The loader sizes these two. */
SHARED_ARRAY(pairs, struct pair_set, 1 << MIN_PAIR_SET_BITS);
SHARED_ARRAY(buckets, struct bucket_set, 1);

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct identity);
} identity SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct cpu);
} cpus SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ADDRESSES);
	__type(key, struct address);
	__type(value, struct address_owner);
} addresses SEC(".maps");

/* The same for frames with tags. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ADDRESSES);
	__type(key, struct vlan_address);
	__type(value, struct address_owner);
} vlan_addresses SEC(".maps");

/* Each worker's AF_XDP socket. The kernel removes one when its process ends, so a
 * worker that reads a ring has one too, unbound, to show that it is alive.
 */
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

/* For each queue, its worker's ring from the tc hook. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_RINGBUF);
		__uint(max_entries, RING_BYTES);
	});
} rings SEC(".maps");

/* For each policy, the cells of its rules. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, POLICY_SLOTS);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(map_flags, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
		__uint(max_entries, 1);
		__uint(key_size, sizeof(__u32));
		__uint(value_size, sizeof(struct boundary));
	});
} rules SEC(".maps");

/* For each policy, the IDs of its symmetric keys, in network order. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, POLICY_SLOTS);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_HASH);
		__uint(max_entries, 1);
		__type(key, __u32);
		__type(value, __u8);
	});
} key_ids SEC(".maps");

static __always_inline void *array_at(void *map, __u32 index)
{
	return bpf_map_lookup_elem(map, &index);
}

/* Clang may know what a function returns and leave the mask out. The verifier does not. */
static __always_inline __u64 counter_slot(__u64 index)
{
	asm volatile("" : "+r"(index));
	return index % COUNTER_SLOTS;
}

static __always_inline const struct policy *current_policy(void)
{
	const struct policies *all = array_at(&policies, 0);

	return all ? &all->slots[READ_ONCE(all->current) % POLICY_SLOTS] : NULL;
}
