/* Requests of more than 48 bytes: NTPv5, MACs and NTS. The program answers the
 * common NTPv5 request and chrony's, and picks out those that a worker answers.
 */
#pragma once

#include "monotonic.h"
#include "ptp.h"

#define MAX_MAC_LEN 24 /* in version 4; a longer trailer is a field (RFC 7822 section 7.5) */
#define MAX_FIELDS 16
#define MIN_FIELD_LEN 16 /* RFC 7822 section 3 */
/* Beside the reasons: a request with nothing but fields that a reply may ignore. */
#define ONLY_FIELDS ((enum reason)COUNTER_SLOTS)

struct field {
	__be16 kind, length;
};

/* The draft's name, as the field that starts a common request. -08 differs in one bit. */
static const union {
	char text[DRAFT_FIELD_LEN];
	__u32 words[DRAFT_FIELD_LEN / 4];
} draft_field = { "\xf5\xff\x00\x1b" "draft-ietf-ntp-ntpv5-09" };
#define DRAFT_LAST_WORD (DRAFT_FIELD_LEN / 4 - 1)
#define DRAFT_EITHER bpf_htonl(('8' ^ '9') << 8)

struct ids_request {
	struct field field;
	__be16 offset;
};

/* Returns the length of a request for a part of the Bloom filter, or 0 if there is none at an offset. */
static __always_inline __u32 read_ids_request(context_t *ctx, __u32 at, __u32 end, struct ids_request *r)
{
	__u32 length;
	long error;

	if (at + sizeof(*r) > end)
		return 0;
	error = load_bytes(ctx, at, r, sizeof(*r));
	if (error || r->field.kind != bpf_htons(FIELD_IDS_REQUEST))
		return 0;
	length = bpf_ntohs(r->field.length);
	if (length < sizeof(*r) || length % 4 || at + length > end ||
	    bpf_ntohs(r->offset) + length - sizeof(r->field) > BLOOM_FILTER_LEN)
		return 0;
	return length;
}

/* After the draft's name, a common request may ask for reference IDs, and then may have padding. */
__noinline int has_common_fields(context_t *ctx, __u32 at, __u32 end)
{
	struct ids_request ids;
	struct field padding;
	long error;

	at += read_ids_request(ctx, at, end, &ids);
	if (at == end)
		return true;
	error = load_bytes(ctx, at, &padding, sizeof(padding));
	return !error && padding.kind == bpf_htons(FIELD_PADDING) &&
	       bpf_ntohs(padding.length) == end - at && (end - at) % 4 == 0;
}

static __always_inline bool is_common_v5(context_t *ctx, struct packet *p, __u32 start, __u32 length)
{
	const __u32 *words = (const void *)(p->ntp + 1);
	const __u32 named = sizeof(*p->ntp) + DRAFT_FIELD_LEN;
	__u32 differ;

	if (length < named || (void *)words + DRAFT_FIELD_LEN > p->end)
		return false;
	p->draft_end = words[DRAFT_LAST_WORD];
	differ = (p->draft_end | DRAFT_EITHER) ^ draft_field.words[DRAFT_LAST_WORD];
#pragma unroll
	for (int i = 0; i < DRAFT_LAST_WORD; i++)
		differ |= words[i] ^ draft_field.words[i];
	return !differ && (length == named || has_common_fields(ctx, start + named, start + length));
}

/* Looks through what follows the header of version 4 or less. Returns
 * AUTHENTICATED for NTS that is ours, NEEDS_WORKER for a key that is,
 * ONLY_FIELDS if nothing authenticates it, else EXTENDED.
 */
__noinline int find_authenticator(context_t *ctx, const struct policy *policy, __u32 at, __u32 end,
				  __u32 version)
{
	struct {
		__be32 key_id;
		__u32 digest[4];
	} mac;
	struct field field;
	long error;
	void *ids;

	if (!policy)
		return EXTENDED;
	for (int i = 0; i < MAX_FIELDS && version == 4 && at + MAX_MAC_LEN < end; i++) {
		error = load_bytes(ctx, at, &field, sizeof(field));
		if (error)
			return EXTENDED;
		if (field.kind == bpf_htons(FIELD_NTS_AUTHENTICATOR))
			return policy->nts ? AUTHENTICATED : EXTENDED;
		if (bpf_ntohs(field.length) < MIN_FIELD_LEN || bpf_ntohs(field.length) % 4)
			return EXTENDED;
		at += bpf_ntohs(field.length);
	}
	if (at == end)
		return ONLY_FIELDS;
	if (at + sizeof(mac) > end)
		return EXTENDED;
	error = load_bytes(ctx, at, &mac, sizeof(mac));
	if (error)
		return EXTENDED;
	/* MS-SNTP has an account's number for a key ID, and zeros for a digest. */
	if (!(mac.digest[0] | mac.digest[1] | mac.digest[2] | mac.digest[3]))
		return EXTENDED;
	ids = array_at(&key_ids, policy->slot);
	return ids && bpf_map_lookup_elem(ids, &mac.key_id) ? NEEDS_WORKER : EXTENDED;
}

/* Takes a second look at a client's request that classify() turned down. */
static __always_inline enum reason classify_longer(context_t *ctx, struct packet *p,
						   enum reason why)
{
	__u32 length = bpf_ntohs(p->udp->len) - sizeof(*p->udp), version = p->flags >> 3 & 7;
	__u32 start = offset_of(p, p->ntp);
	bool v5 = p->policy->v5 && version == 5;

	if ((p->flags & 7) != MODE_CLIENT || length > MAX_REQUEST_LEN)
		return why;
	if (start + length > offset_of(p, p->end) && start + length > frame_length(ctx))
		return why;
	if (v5) {
		p->v5_length = length;
		return is_common_v5(ctx, p, start, length) ? NONE : NEEDS_WORKER;
	}
	if (why != EXTENDED)
		return why;
	if (version == 4 && has_only_monotonic_field(ctx, start + sizeof(*p->ntp), start + length)) {
		p->wants_monotonic = true;
		return NONE;
	}
	return find_authenticator(ctx, p->policy, start + sizeof(*p->ntp), start + length, version);
}

/* Finds the NTP packet in a datagram for the PTP port. Returns NONE, NOT_NTP or BAD_WRAPPER. */
__noinline int find_wrapped(context_t *ctx, const struct policy *policy, __u32 at, __u32 length, struct wrapped *found)
{
	struct ptp_start message = { .type = 0 };
	long error = load_bytes(ctx, at, &message, ptp_start_length(length));

	if (error)
		return NOT_NTP;
	return unwrap(policy, &message, length, found);
}

/* Returns NEEDS_WORKER or AUTHENTICATED for a wrapped packet that is ours to answer, or else why it is not. */
__noinline int classify_wrapped(context_t *ctx, const struct policy *policy, __u32 at, __u32 end, __u32 flags)
{
	__u32 version = flags >> 3 & 7, mode = flags & 7;
	enum reason why;

	if (!policy || end > frame_length(ctx) || end - at > MAX_REQUEST_LEN)
		return MALFORMED;
	if (mode >= MODE_CONTROL)
		return CONTROL;
	if (mode == MODE_ACTIVE && !policy->own_socket)
		return SYMMETRIC;
	if (mode != MODE_ACTIVE && mode != MODE_CLIENT)
		return NOT_REQUEST;
	if (version == 5 && policy->v5)
		return NEEDS_WORKER;
	if (version < 1 || version > 4)
		return VERSION;
	why = find_authenticator(ctx, policy, at + sizeof(struct ntp_header), end, version);
	return why == ONLY_FIELDS ? NEEDS_WORKER : why;
}
