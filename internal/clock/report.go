package clock

import (
	"context"
	"log/slog"
)

// report logs a change of condition, once. r is nil if err says why.
func (t *Tracker) report(cause Cause, r *reading, err error) {
	reason := cause.Text()
	switch {
	case cause == SourceUnsynchronised:
		reason = r.problem
	case cause == SourceAway, cause == NoSource:
		reason = err.Error()
	case err != nil:
		reason = err.Error() + "; " + reason
	}
	t.wait.Store(0)
	if cause == Stepped {
		t.wait.Store(int64(t.machine.expectedWait()))
	}
	if r != nil && r.warning != "" {
		t.logOnce(&t.lastWarning, slog.LevelWarn, r.warning, slog.String("source", r.source))
	}
	switch cause.Condition() {
	case Synchronised:
		t.problem.Store(nil)
		message := "serving synchronised time"
		if cause == Confirmed {
			message += ": " + reason
		}
		t.logOnce(&t.lastCondition, slog.LevelInfo, message, slog.String("source", r.source))
	case Holdover:
		t.problem.Store(&reason)
		t.logOnce(&t.lastCondition, slog.LevelWarn, "holding over from the source's last good reading", slog.String("reason", reason))
	default:
		t.problem.Store(&reason)
		t.logOnce(&t.lastCondition, slog.LevelWarn, "replying as unsynchronised", slog.String("reason", reason))
	}
}

func (t *Tracker) logOnce(last *string, level slog.Level, message string, detail slog.Attr) {
	if line := message + detail.Value.String(); line != *last {
		*last = line
		t.log.LogAttrs(context.Background(), level, message, detail)
	}
}
