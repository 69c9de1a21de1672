/* The saved pairs of receive and transmit times. Either side saves them,
 * and either takes them. maps/pairs.go is the Go twin.
 *
 * A pair is one word, so that one compare-and-swap takes it exactly once:
 *
 *     receive time, less its mark:  | implied | tag (36) | low bits |
 *     set:                          low bits, scrambled by the tag
 *     word:                         | tag (36) | transmit - receive (28) |
 *
 * The implied bits are settled by MAX_PAIR_AGE_S. The delay is in units of
 * 2^-30 s and never 0, so 0 is an empty way.
 */
#pragma once

#include "clock.h"

#define PAIR_DELAY_MASK ((1ULL << PAIR_DELAY_BITS) - 1)

/* How many nanoseconds, each with a set of its own, a new pair may try. */
#define PAIR_CHOICES 4

/* A key is a receive time, less its mark. */
static __always_inline __u64 tag_of(__u64 key)
{
	return key >> tables.pair_set_bits << PAIR_DELAY_BITS;
}

static __always_inline struct pair_set *set_of(__u64 key)
{
	__u64 scramble = (tag_of(key) >> PAIR_DELAY_BITS) * GOLDEN_RATIO >> 32;

	return array_at(&pairs, (key ^ scramble) & ((1U << tables.pair_set_bits) - 1));
}

/* Starts the fetch of a receive time's set from memory. */
static __always_inline void fetch_pair(__u64 receive)
{
	struct pair_set *set = set_of(receive >> MARK_BITS);

	if (set)
		READ_ONCE(set->ways[0]);
}

/* Removes the pair for a receive time, and gives its transmit time. */
static __always_inline bool take_pair(__u64 receive, __u64 now, __u64 *transmit)
{
	__u64 key = receive >> MARK_BITS, tag = tag_of(key);
	struct pair_set *set;

	if (!(receive & MARK_SAVED) || now - receive >= (__u64)MAX_PAIR_AGE_S << 32)
		return false;
	set = set_of(key);
	if (!set)
		return false;

	for (int i = 0; i < PAIR_WAYS; i++) {
		__u64 word = READ_ONCE(set->ways[i]);

		if (word && (word & ~PAIR_DELAY_MASK) == tag) {
			*transmit = (key + (word & PAIR_DELAY_MASK)) << MARK_BITS;
			return __sync_val_compare_and_swap(&set->ways[i], word, 0) == word;
		}
	}
	return false;
}

/* Counts the pairs in a set that have a tag. It has no branch, for the verifier's sake. */
static __always_inline __u64 count_tag(const struct pair_set *set, __u64 tag)
{
	__u64 count = 0;

#pragma unroll
	for (int i = 0; i < PAIR_WAYS; i++) {
		/* That is the delay, less 1, if the way has the tag and is not empty. */
		__u64 rest = ((READ_ONCE(set->ways[i]) ^ tag) - 1) >> PAIR_DELAY_BITS;

		asm volatile("" : "+r"(rest));
		count += (rest - 1) >> 63;
	}
	return count;
}

/* Puts a pair in a free way of its set, or else in the oldest, if that is at least
 * so many 2^-30 s old. It fails if the key is in use.
 */
__noinline int place_pair(__u64 key, __u64 delay, __u64 least_age)
{
	struct pair_set *set = set_of(key);
	__u64 tag = tag_of(key), oldest = 0, word = 0, *way = NULL;

	if (!set || count_tag(set, tag))
		return false;
	for (int i = 0; i < PAIR_WAYS; i++) {
		__u64 found = READ_ONCE(set->ways[i]), age;
		__s64 apart = (__s64)(tag - (found & ~PAIR_DELAY_MASK)) >> PAIR_DELAY_BITS;

		if (!found) {
			way = &set->ways[i];
			word = 0;
			break;
		}
		/* Another CPU's pair may be a little newer than ours. */
		age = (apart ^ apart >> 63) << tables.pair_set_bits;
		if (age >= least_age && age >= oldest) {
			way = &set->ways[i];
			word = found;
			oldest = age;
		}
	}
	if (!way || __sync_val_compare_and_swap(way, word, tag | delay) != word)
		return false;
	/* Two writers of one tag can both get here, and at least one sees the other. */
	if (likely(count_tag(set, tag) <= 1))
		return true;
	__sync_val_compare_and_swap(way, tag | delay, 0);
	return false;
}

/* Saves a pair. Returns how many 2^-30 s later its receive time has had to be, or -1. */
__noinline int save_pair(__u64 receive, __u64 transmit)
{
	__u64 key = receive >> MARK_BITS;
	__s64 delay = (__s64)(transmit - receive) >> MARK_BITS;

	if (delay > (__s64)PAIR_DELAY_MASK)
		return -1;
	/* The first choices look for a pair that nobody will miss. */
	for (int moved = 0; moved < 2 * PAIR_CHOICES; moved++) {
		__u64 least_age = moved < PAIR_CHOICES - 1 ? (__u64)ABANDONED_PAIR_S << 30 : 0;

		if (place_pair(key + moved, delay > moved ? delay - moved : 1, least_age))
			return moved;
	}
	return -1;
}
