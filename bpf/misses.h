/* The requests that got no time from us, which health is judged by. maps/misses.go reads them, and is the Go twin. */
#pragma once

#include "maps.h"

/* Notes one under its client's hash. address is the one that it was sent to for NOT_LOCAL, and else the client's. */
__noinline int note_miss(__u64 hash, const struct address *address, __u64 tai_ns, __u32 why, __u32 vlan)
{
	struct misses *all = array_at(&misses, 0);
	struct miss *miss;
	__u64 age_ns;

	if (!all || !address)
		return 0;
	miss = &all->clients[hash % MISS_SLOTS];
	age_ns = tai_ns - miss->tai_ns;
	/* A flood must not have the CPUs fight over the slot. */
	if (miss->count >= MAX_MISS_COUNT && age_ns < NS_PER_S)
		return 0;
	if (age_ns > MISS_MEMORY_S * NS_PER_S)
		miss->count = 0;
	if (miss->count < MAX_MISS_COUNT)
		miss->count++;
	miss->tai_ns = tai_ns;
	miss->address = *address;
	miss->vlan = vlan;
	miss->reason = why;
	return 0;
}
