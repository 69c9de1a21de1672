package daemon

import (
	"context"
	"time"

	"xdpntp/internal/report/top"
)

// senders is the record of who has asked most.
type senders struct {
	*node
	record top.Record
	task   task
}

func (s *senders) start(context.Context) error {
	s.task = s.spawn(func(ctx context.Context) error {
		s.record.Follow(ctx, s.shared)
		return nil
	})
	return nil
}

func (s *senders) reload(context.Context, *plan) (change, error) { return change{}, nil }

func (s *senders) stop() { s.task.stop() }

func (s *senders) answer(q top.Question) *top.History {
	s.mu.Lock()
	policy := s.gate.Summary()
	s.mu.Unlock()
	return s.record.Answer(q, policy, time.Now())
}
