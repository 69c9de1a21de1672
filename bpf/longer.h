/* Requests of more than 48 bytes: NTPv5, MACs and NTS. The program answers the
 * common NTPv5 request, and picks out those that a worker answers.
 */
#pragma once

#include "packet.h"

#define MAX_MAC_LEN 24 /* in version 4; a longer trailer is a field (RFC 7822 section 7.5) */
#define MAX_FIELDS 16
#define MIN_FIELD_LEN 16 /* RFC 7822 section 3 */
/* Beside the reasons: a request with nothing but fields that a reply may ignore. */
#define ONLY_FIELDS ((enum reason)COUNTER_SLOTS)

struct field {
	__be16 kind, length;
};

/* The draft's name, as the field that starts a common request. */
static const union {
	char text[DRAFT_FIELD_LEN];
	__u32 words[DRAFT_FIELD_LEN / 4];
} draft_field = { "\xf5\xff\x00\x1b" "draft-ietf-ntp-ntpv5-09" };

/* The header, the draft's name, and perhaps one padding field. */
static __always_inline bool is_common_v5(const struct packet *p, __u32 length)
{
	const __u32 *words = (const void *)(p->ntp + 1);
	const struct field *padding = (const void *)words + DRAFT_FIELD_LEN;
	__u32 differ = 0, rest = length - sizeof(*p->ntp) - DRAFT_FIELD_LEN;

	if (length < sizeof(*p->ntp) + DRAFT_FIELD_LEN || (void *)padding > p->end)
		return false;
#pragma unroll
	for (int i = 0; i < DRAFT_FIELD_LEN / 4; i++)
		differ |= words[i] ^ draft_field.words[i];
	if (differ || !rest)
		return !differ;
	return (void *)(padding + 1) <= p->end && padding->kind == bpf_htons(FIELD_PADDING) &&
	       bpf_ntohs(padding->length) == rest && rest % 4 == 0;
}

/* Looks through what follows the header of version 4 or less. Returns
 * AUTHENTICATED for NTS that is ours, NEEDS_WORKER for a key that is,
 * ONLY_FIELDS if nothing authenticates it, else EXTENDED.
 */
__noinline int find_authenticator(struct xdp_md *ctx, const struct policy *policy, __u32 at, __u32 end,
				  __u32 version)
{
	struct {
		__be32 key_id;
		__u32 digest[4];
	} mac;
	struct field field;
	void *ids;

	if (!policy)
		return EXTENDED;
	for (int i = 0; i < MAX_FIELDS && version == 4 && at + MAX_MAC_LEN < end; i++) {
		if (bpf_xdp_load_bytes(ctx, at, &field, sizeof(field)))
			return EXTENDED;
		if (field.kind == bpf_htons(FIELD_NTS_AUTHENTICATOR))
			return policy->nts ? AUTHENTICATED : EXTENDED;
		if (bpf_ntohs(field.length) < MIN_FIELD_LEN || bpf_ntohs(field.length) % 4)
			return EXTENDED;
		at += bpf_ntohs(field.length);
	}
	if (at == end)
		return ONLY_FIELDS;
	if (at + sizeof(mac) > end || bpf_xdp_load_bytes(ctx, at, &mac, sizeof(mac)))
		return EXTENDED;
	/* MS-SNTP has an account's number for a key ID, and zeros for a digest. */
	if (!(mac.digest[0] | mac.digest[1] | mac.digest[2] | mac.digest[3]))
		return EXTENDED;
	ids = array_at(&key_ids, policy->slot);
	return ids && bpf_map_lookup_elem(ids, &mac.key_id) ? NEEDS_WORKER : EXTENDED;
}

/* Takes a second look at a client's request that classify() turned down. */
static __always_inline enum reason classify_longer(struct xdp_md *ctx, struct packet *p,
						   enum reason why)
{
	__u32 length = bpf_ntohs(p->udp->len) - sizeof(*p->udp), version = p->flags >> 3 & 7;
	__u32 start = offset_of(p, p->ntp);
	bool v5 = p->policy->v5 && version == 5;

	if ((p->flags & 7) != MODE_CLIENT || length > MAX_REQUEST_LEN)
		return why;
	if (start + length > offset_of(p, p->end) && start + length > bpf_xdp_get_buff_len(ctx))
		return why;
	if (v5) {
		p->v5_length = length;
		return is_common_v5(p, length) ? NONE : NEEDS_WORKER;
	}
	if (why != EXTENDED)
		return why;
	return find_authenticator(ctx, p->policy, start + sizeof(*p->ntp), start + length, version);
}
