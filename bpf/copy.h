/* Working on a copy of a frame's start, where the frame itself cannot be worked on. */
#pragma once

#include "longer.h"
#include "parse.h"

/* All that the program writes in place, and all that it reads in place. */
#define MAX_WRITTEN_LEN (MAX_HEADERS_LEN + sizeof(struct ntp_header))
#define MAX_READ_LEN (MAX_WRITTEN_LEN + DRAFT_FIELD_LEN)
#define COPY_ROOM 2048 /* a power of two, over MAX_HANDOVER_LEN */

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u8[MAX_READ_LEN + COPY_ROOM]);
} frame_copy SEC(".maps");

/* A length from 1 to most, in a form that older verifiers can follow. */
static __always_inline __u64 copy_length(__u64 length, const __u64 most)
{
	__u64 last = (length < most ? length : most) - 1;

	asm volatile("" : "+r"(last));
	return last % COPY_ROOM + 1;
}

/* How much of a copy goes back into its frame. Fields after the NTP header are written in the frame itself. */
static __always_inline __u64 written_length(const struct packet *p)
{
	return copy_length(offset_of(p, p->ntp) + sizeof(*p->ntp), MAX_WRITTEN_LEN);
}
