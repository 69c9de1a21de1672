/* Which datagrams are requests that the program answers.
 * internal/ntp/request.go is the Go twin.
 */
#pragma once

#include "packet.h"

#define NTP_PORT 123

static __always_inline enum reason classify(const struct packet *p)
{
	__u32 length = bpf_ntohs(p->udp->len) - sizeof(*p->udp);
	__u8 version, mode;

	if (!length || (void *)p->ntp + 1 > p->end)
		return MALFORMED;
	version = p->ntp->flags >> 3 & 7;
	mode = p->ntp->flags & 7;

	if (mode >= MODE_CONTROL)
		return CONTROL;
	if (length < sizeof(*p->ntp) || (void *)(p->ntp + 1) > p->end)
		return MALFORMED;
	if (version < 1 || version > 4)
		return VERSION;
	if (mode == MODE_ACTIVE)
		return SYMMETRIC;
	/* Version 1 had no mode: a client was whoever did not send from 123. */
	if (mode != MODE_CLIENT &&
	    (mode != MODE_NONE || version != 1 || p->udp->source == bpf_htons(NTP_PORT)))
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
