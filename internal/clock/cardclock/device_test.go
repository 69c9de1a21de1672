package cardclock

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestOnlyAMethodThatTheDriverLacksIsGivenUp(t *testing.T) {
	var (
		d    Device
		errs [2]error
	)
	for i := range errs {
		d.methods = append(d.methods, func(int) (reading, error) { return reading{nic: int64(i + 1)}, errs[i] })
	}
	for i, step := range []struct {
		errs [2]error
		// want is the method whose reading comes, from 1; 0 is none.
		want int64
	}{
		{[2]error{unix.ENODEV, unix.ENODEV}, 0}, {[2]error{}, 1},
		{[2]error{unix.ETIMEDOUT}, 2}, {[2]error{}, 1},
		{[2]error{unix.EOPNOTSUPP}, 2}, {[2]error{}, 2},
	} {
		errs = step.errs
		if sample, err := d.Read(); sample.NIC != step.want || (err != nil) != (step.want == 0) {
			t.Errorf("step %d: method %d, %v", i, sample.NIC, err)
		}
	}
}
