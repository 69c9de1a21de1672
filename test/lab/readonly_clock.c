//go:build ignore

/* Preloaded into ntpd-rs, which has no setting to leave the clock alone, and exits
 * when the lab refuses it. This turns each of its adjustments into a reading.
 */

#define _GNU_SOURCE
#include <sys/syscall.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

int clock_adjtime(clockid_t clock, struct timex *change)
{
	change->modes = 0;
	return syscall(SYS_clock_adjtime, clock, change);
}

int adjtimex(struct timex *change)
{
	return clock_adjtime(CLOCK_REALTIME, change);
}

int ntp_adjtime(struct timex *change)
{
	return adjtimex(change);
}
