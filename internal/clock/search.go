package clock

import (
	"context"
	"errors"
	"strings"
	"time"
)

// search follows the first daemon that answers, and looks again when it stops.
type search struct {
	daemons []source
	// kernel, if not nil, is the last resort.
	kernel   source
	holdover time.Duration

	current         source
	heard, searched time.Time
}

// searchAgain is how often a better way to the daemon is looked for.
const searchAgain = 10 * time.Second

// neglectedErrorRate is in seconds per second. Left alone, the kernel's error grows by 500 ppm, and it gives
// up only after nine hours. Less than this shows that someone else keeps the clock now.
const neglectedErrorRate = 400e-6

func (s *search) read(ctx context.Context) (reading, error) {
	if s.current != nil && time.Since(s.searched) < searchAgain {
		r, err := s.current.read(ctx)
		if err == nil {
			s.heard = time.Now()
			return r, nil
		}
	}
	s.current, s.searched = nil, time.Now()
	var problems []string
	for i, daemon := range s.daemons {
		r, err := daemon.read(ctx)
		if err == nil {
			s.current, s.heard = daemon, time.Now()
			for _, worse := range s.daemons[i+1:] {
				worse.close()
			}
			return r, nil
		}
		problems = append(problems, err.Error())
	}
	noDaemon := "no time daemon answers (" + strings.Join(problems, "; ") + ")"

	// What a lost daemon left in the kernel is no better than what it told us.
	if s.kernel == nil || !s.heard.IsZero() && time.Since(s.heard) < s.holdover {
		return reading{}, errors.New(noDaemon)
	}
	r, err := s.kernel.read(ctx)
	keptByNobody := r.rootDispersion >= seconds(time.Since(s.heard).Seconds()*neglectedErrorRate)
	if !s.heard.IsZero() && keptByNobody {
		return reading{}, errors.New(noDaemon)
	}
	r.next = retryInterval
	if !r.synchronised() {
		r.problem = noDaemon + ", and " + r.problem
	}
	return r, err
}

func (s *search) close() {
	for _, daemon := range s.daemons {
		daemon.close()
	}
}
