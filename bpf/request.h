/* Which datagrams are requests that the program answers.
 * internal/protocol/ntp/request.go is the Go twin.
 */
#pragma once

#include "packet.h"

#define NTP_PORT 123

/* Whether the sender wants an answer, from us or from the host. */
static __always_inline bool is_request(__u8 flags, __be16 source_port)
{
	__u8 mode = flags & 7;

	/* Version 1 had no mode: a client was whoever did not send from 123. */
	if (mode == MODE_NONE)
		return (flags >> 3 & 7) == 1 && source_port != bpf_htons(NTP_PORT);
	return 1 << mode & (1 << MODE_ACTIVE | 1 << MODE_CLIENT | 3 << MODE_CONTROL);
}

/* What nearly every request is: a bare header from a client of version 3 or 4. */
static __always_inline bool is_plain(const struct udphdr *udp)
{
	const struct ntp_header *ntp = (const void *)(udp + 1);
	__u8 kind = ntp->flags & 0x3f;

	return udp->len == bpf_htons(sizeof(*udp) + sizeof(*ntp)) &&
	       (likely(kind == (4 << 3 | MODE_CLIENT)) || kind == (3 << 3 | MODE_CLIENT));
}

/* At XDP, a plain request may be answered without this: see plain.h. Those in PTP have classify_wrapped(). */
static __always_inline enum reason classify(const struct packet *p)
{
	__u32 length = bpf_ntohs(p->udp->len) - sizeof(*p->udp);
	__u8 version = p->flags >> 3 & 7, mode = p->flags & 7;

	if (mode >= MODE_CONTROL)
		return CONTROL;
	if (length < sizeof(*p->ntp) || (void *)(p->ntp + 1) > p->end)
		return MALFORMED;
	if (version < 1 || version > 4)
		return VERSION;
	if (mode == MODE_ACTIVE)
		return SYMMETRIC;
	if (!is_request(p->flags, p->udp->source))
		return NOT_REQUEST;
	if (length > sizeof(*p->ntp))
		return EXTENDED;
	return NONE;
}

/* RFC 9769 section 2: the origin is one of our receive times, and the other
 * two timestamps differ.
 */
static __always_inline bool wants_interleaved(const struct ntp_header *request)
{
	return request->origin & bpf_cpu_to_be64(MARK_RECEIVE) &&
	       request->receive != request->transmit;
}
