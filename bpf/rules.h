/* Looking an address up in a policy's tables of rules. maps/internal/rules lays them
 * out, has their format, and is the Go twin.
 */
#pragma once

#include <stdbool.h>

#include <bpf/bpf_endian.h>

#include "maps.h"

#define MAX_SEARCH_STEPS 24
#define SLOT_BITS 5
#define MAPPED_PREFIX 0xffff
#define NO_TABLE (-1)

/* These three are what a cell can be, beside an IPv6 boundary. */
struct rule_index {
	__u64 base;
	__u32 first_block;
	__u8 slot_shift, block_shift, block_count_bits;
	__u8 allows_first;
};

struct rule_block {
	__u32 first, end; /* the boundaries that lie in it */
	__u32 divided, allowed; /* a bit for each of its slots */
};

struct ipv4_boundaries {
	__u32 addresses[4];
};

/* The first cells are in the policy too, so a short list needs no other map. */
static __always_inline const void *rule_cell(const struct policy *policy, __u64 number)
{
	void *cells;

	asm volatile("" : "+r"(number)); /* so that the verifier sees the comparison on what is used */
	if (number < NEAR_RULE_CELLS)
		return &policy->top_rules[number];
	cells = array_at(&rules, policy->slot);
	return cells ? array_at(cells, number) : NULL;
}

/* 1 if a - b - borrow is negative. With no branch, the verifier has one path
 * through the search to follow, and the processor nothing to mispredict.
 */
static __always_inline __u64 borrows(__u64 a, __u64 b, __u64 borrow)
{
	__u64 difference = a - b - borrow;

	asm volatile("" : "+r"(difference));
	return ((~a & b) | (~(a ^ b) & difference)) >> 63;
}

/* Returns the number of a block's first boundary above an address, or NO_TABLE. */
static __always_inline int search_block(const struct policy *policy, const struct rule_block *block,
					__u64 high, __u64 low, const bool ipv4)
{
	__u32 first = block->first, count = block->end - first;

	for (int step = 0; step < MAX_SEARCH_STEPS && count; step++) {
		__u32 half = count / 2, middle = first + half, passed;
		const void *cell = rule_cell(policy, ipv4 ? middle / 4 : middle);
		const struct ipv4_boundaries *four = cell;
		const struct boundary *one = cell;

		if (!cell)
			return NO_TABLE;
		if (ipv4)
			passed = 1 - borrows((__u32)low, four->addresses[middle % 4], 0);
		else
			passed = 1 - borrows(high, one->high, borrows(low, one->low, 0));
		first += passed * (half + 1);
		count = (count - passed) / 2;
	}
	return first;
}

/* Where an address falls in its table. block is NULL if that is missing. */
struct rule_slot {
	const struct rule_block *block;
	__u32 bit;
};

static __always_inline struct rule_slot find_slot(const struct policy *policy, const struct rule_index *index,
						  __u64 high, __u64 low, const bool ipv4)
{
	__u64 key = ipv4 ? (__u32)low : high, block_count = 1ULL << index->block_count_bits % 32;
	__u64 coarse = (key - index->base) >> index->slot_shift % 64, fine = ipv4 ? 0 : low >> (64 - SLOT_BITS);
	__u64 number = coarse >> index->block_shift % 8, slot = (coarse << SLOT_BITS | fine) >> index->block_shift % 8;

	if (key < index->base)
		number = block_count + 1;
	else if (number > block_count)
		number = block_count;
	return (struct rule_slot){ .block = rule_cell(policy, index->first_block + number), .bit = 1U << slot % 32 };
}

static __always_inline bool table_allows(const struct policy *policy, const struct rule_index *index,
					 __u64 high, __u64 low, const bool ipv4)
{
	struct rule_slot slot = find_slot(policy, index, high, low, ipv4);
	int passed;

	if (!slot.block)
		return false;
	if (!(slot.block->divided & slot.bit))
		return slot.block->allowed & slot.bit;
	passed = search_block(policy, slot.block, high, low, ipv4);
	return passed != NO_TABLE && (passed & 1) != index->allows_first;
}

/* Whether the access rules let a sender in, by a slot that takes no search. */
static __always_inline bool plainly_allowed(const struct policy *policy, struct address source, const bool ipv6)
{
	const struct rule_index *indexes = (const void *)&policy->top_rules[ACCESS_RULES];
	struct rule_slot slot = find_slot(policy, &indexes[ipv6], bpf_be64_to_cpu(source.halves[0]),
					  bpf_be64_to_cpu(source.halves[1]), !ipv6);

	return slot.block && slot.block->allowed & ~slot.block->divided & slot.bit;
}

/* Returns whether a pair of tables, ACCESS_RULES or CONTROL_RULES, lets an address in. */
__noinline int rules_allow(const struct policy *policy, const struct address *source, __u32 pair)
{
	const struct rule_index *indexes;
	__u64 high, low;

	if (!policy || !source)
		return false;
	indexes = (const void *)&policy->top_rules[pair & CONTROL_RULES];
	high = bpf_be64_to_cpu(source->halves[0]);
	low = bpf_be64_to_cpu(source->halves[1]);
	if (!high && low >> 32 == MAPPED_PREFIX)
		return table_allows(policy, &indexes[0], high, low, true);
	return table_allows(policy, &indexes[1], high, low, false);
}
