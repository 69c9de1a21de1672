package maps

import (
	"fmt"

	"xdpntp/internal/bpf"
)

// Counters returns what the program has counted, and what the workers have.
func (s *Set) Counters() (program, workers *bpf.Counters, err error) {
	var perCPU []bpf.CPU
	err = s.raw[bpf.CountersMap].Lookup(uint32(0), &perCPU)
	if err != nil {
		return nil, nil, fmt.Errorf("reading the counters: %w", err)
	}
	program, workers = new(bpf.Counters), new(bpf.Counters)
	for i := range perCPU {
		program.Add(&perCPU[i].Counters)
	}
	for i := range s.queues {
		workers.Add(&s.queues[i].Counters)
	}
	return program, workers, nil
}
