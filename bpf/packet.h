/* A packet's headers, and their checksum arithmetic. */
#pragma once

#include <stdbool.h>

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>

#include "maps.h"

enum ntp_mode {
	MODE_NONE = 0,
	MODE_ACTIVE = 1,
	MODE_CLIENT = 3,
	MODE_SERVER = 4,
	MODE_CONTROL = 6,
};

/* RFC 5905, figure 8. */
struct ntp_header {
	__u8 flags; /* leap, version, mode */
	__u8 stratum;
	__s8 poll;
	__s8 precision;
	__be32 root_delay;
	__be32 root_dispersion;
	__be32 reference_id;
	__be64 reference;
	__be64 origin;
	__be64 receive;
	__be64 transmit;
};

struct packet {
	const struct policy *policy; /* set once the packet is known to be UDP */
	void *end;
	struct ethhdr *eth;
	void *ip;
	struct udphdr *udp;
	struct ntp_header *ntp;
	__u64 added; /* the bytes that a copy has and its frame lacks, all before the IP header */
	__u32 v5_length; /* 0 for older versions */
	__u32 draft_end; /* the last word of version 5's draft field */
	__u32 vlan; /* 0 for none, as with a tag that only gives a priority */
	__u8 flags; /* the payload's first byte */
	bool ipv6;
	bool looked_up; /* its destination was not the first address */
	bool over_ptp;
	bool wants_monotonic; /* chrony's field F323 follows the header */
	bool relayed; /* XDP has judged it, and left it to the tc hook */
	__u8 verdict; /* of a relayed one: HANDOVER_EXCESS and HANDOVER_KISS */
	__u8 left_to_host; /* why the packet is judged but not answered here, or NONE */
};

/* How far into the frame a pointer is. */
static __always_inline __u64 offset_of(const struct packet *p, const void *at)
{
	__u64 offset = at - (void *)p->eth;

	asm volatile("" : "+r"(offset)); /* else clang does 32-bit sums on the pointers */
	return offset - p->added;
}

/* Adds up count 32-bit words, for fold(). */
static __always_inline __u64 sum_words(const void *data, const int count)
{
	const __u32 *words = data;
	__u64 sum = 0;

#pragma unroll
	for (int i = 0; i < count; i++)
		sum += words[i];
	return sum;
}

/* Turns a sum into an Internet checksum (RFC 1071). */
static __always_inline __u16 fold(__u64 sum)
{
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;

	return ~((half + (half << 16 | half >> 16)) >> 16);
}

/* What UDP's checksum field holds until a device has finished it. */
static __always_inline __u16 pseudo_header_sum(const struct packet *p)
{
	const struct ipv6hdr *ip6 = p->ip;
	const struct iphdr *ip4 = p->ip;
	__u64 addresses = p->ipv6 ? sum_words(&ip6->saddr, 8) : sum_words(&ip4->saddr, 2);

	return ~fold(addresses + bpf_htons(IPPROTO_UDP) + p->udp->len);
}

static __always_inline __u64 load_mac(const __u8 *mac)
{
	return *(const __u32 *)mac | (__u64) * (const __u16 *)(mac + 4) << 32;
}

static __always_inline void store_mac(__u8 *mac, __u64 value)
{
	*(__u32 *)mac = value;
	*(__u16 *)(mac + 4) = value >> 32;
}
