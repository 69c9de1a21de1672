// SPDX-License-Identifier: MIT OR GPL-2.0
/* The NICs' PTP clock: 1234.5 s ahead and 100 ppm fast. */

#include <linux/ptp_clock_kernel.h>

#include "simnic.h"

#define OWN_ERROR_PPB 100000

static DEFINE_SPINLOCK(lock);
static struct ptp_clock *clock;
static struct device *owner;
static u64 base_raw, base_phc;
static s64 ppb = OWN_ERROR_PPB;

static u64 at_locked(u64 raw)
{
	s64 since = raw - base_raw;

	return base_phc + since + div_s64(since * ppb, NSEC_PER_SEC);
}

u64 phc_at(u64 raw)
{
	guard(spinlock_irqsave)(&lock);
	return at_locked(raw);
}

/* A frame's timestamp: 0 if it is lost, and now and then nonsense. */
u64 phc_stamp(struct port *port, u64 raw)
{
	/* Every n-th would fall on only one of receive and transmit. */
	unsigned int turn = port->stamps++ / 2 + 1;

	if (lose_every && turn % lose_every == 0)
		return 0;
	return phc_at(raw) - (skew_every && turn % skew_every == 0 ? 40 * NSEC_PER_MSEC : 0);
}

static void adjust(s64 step, s64 new_ppb)
{
	guard(spinlock_irqsave)(&lock);
	u64 raw = ktime_get_raw_ns();

	base_phc = at_locked(raw) + step;
	base_raw = raw;
	ppb = new_ppb;
}

static int adjfine(struct ptp_clock_info *info, long scaled_ppm)
{
	adjust(0, OWN_ERROR_PPB + scaled_ppm_to_ppb(scaled_ppm));
	return 0;
}

static int adjtime(struct ptp_clock_info *info, s64 step)
{
	adjust(step, ppb);
	return 0;
}

static int settime(struct ptp_clock_info *info, const struct timespec64 *ts)
{
	return adjtime(info, timespec64_to_ns(ts) - phc_at(ktime_get_raw_ns()));
}

static int gettimex(struct ptp_clock_info *info, struct timespec64 *ts,
		    struct ptp_system_timestamp *sts)
{
	u64 raw;

	ptp_read_system_prets(sts);
	raw = ktime_get_raw_ns();
	ptp_read_system_postts(sts);
	*ts = ns_to_timespec64(phc_at(raw));
	return 0;
}

static int getcrosststamp(struct ptp_clock_info *info, struct system_device_crosststamp *cross)
{
	struct system_time_snapshot now;

	if (!precise)
		return -EOPNOTSUPP;
	ktime_get_snapshot(&now);
	cross->device = phc_at(now.raw);
	cross->sys_realtime = now.real;
	cross->sys_monoraw = now.raw;
	return 0;
}

static struct ptp_pin_desc pin = { .name = "SDP0" };

static int verify_pin(struct ptp_clock_info *info, unsigned int pin, enum ptp_pin_function function,
		      unsigned int channel)
{
	return 0;
}

static int enable_pin(struct ptp_clock_info *info, struct ptp_clock_request *request, int on)
{
	return 0;
}

static struct ptp_clock_info info = {
	.n_pins = 1,
	.n_ext_ts = 1,
	.pin_config = &pin,
	.verify = verify_pin,
	.enable = enable_pin,
	.owner = THIS_MODULE,
	.name = "simnic",
	.max_adj = 1000000,
	.adjfine = adjfine,
	.adjtime = adjtime,
	.settime64 = settime,
	.gettimex64 = gettimex,
	.getcrosststamp = getcrosststamp,
};

int phc_register(struct device *parent)
{
	base_raw = ktime_get_raw_ns();
	base_phc = ktime_get_real_ns() + 1234500 * NSEC_PER_MSEC;
	owner = parent;
	clock = ptp_clock_register(&info, parent);
	return PTR_ERR_OR_ZERO(clock);
}

void phc_unregister(void)
{
	ptp_clock_unregister(clock);
}

void phc_set_to_system_time(void)
{
	struct timespec64 now = ktime_to_timespec64(ktime_get_real());

	settime(&info, &now);
	pin.func = PTP_PF_NONE;
}

/* Descriptors of the old clock stop working. */
void phc_replace(void)
{
	phc_unregister();
	BUG_ON(phc_register(owner));
}

int phc_index(void)
{
	return ptp_clock_index(clock);
}
