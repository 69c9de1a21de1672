/* Frames that a driver leaves in fragments: mlx5 with jumbo frames puts not even
 * the Ethernet header where the program can read it. The program works on a copy
 * of such a frame's start. Pulling the bytes forward would be quicker, but some
 * drivers crash when a program changes the fragments.
 */
#pragma once

#include "longer.h"
#include "parse.h"

/* All that the program writes in place, and all that it reads in place. */
#define MAX_WRITTEN_LEN (MAX_HEADERS_LEN + sizeof(struct ntp_header))
#define MAX_READ_LEN (MAX_WRITTEN_LEN + DRAFT_FIELD_LEN)

/* Copying back must not undo what write_fields5() stores in the frame itself. */
_Static_assert(MAX_WRITTEN_LEN <= ETH_HLEN + sizeof(struct iphdr) + sizeof(struct udphdr) +
					  sizeof(struct ntp_header) + DRAFT_FIELD_LEN,
	       "the copy overlaps an NTPv5 request's later fields");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u8[256]); /* a power of two, over MAX_READ_LEN */
} frame_copy SEC(".maps");

static __always_inline bool is_scattered(struct xdp_md *ctx)
{
	__u64 linear = (void *)(long)ctx->data_end - (void *)(long)ctx->data;

	return linear < MAX_WRITTEN_LEN && bpf_xdp_get_buff_len(ctx) > linear;
}

/* A length from 1 to most, in a form that older verifiers can follow. */
static __always_inline __u64 copy_length(__u64 length, const __u64 most)
{
	__u64 last = (length < most ? length : most) - 1;

	asm volatile("" : "+r"(last));
	return last % 256 + 1;
}
