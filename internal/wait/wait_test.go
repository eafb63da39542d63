package wait

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

func TestASleepEndsWithWhatComesFirst(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		began, bell := time.Now(), NewBell()
		bell.Ring()
		bell.Ring()
		for _, step := range []struct {
			sleep, endsAt time.Duration
			err           error
		}{
			{time.Second, 0, nil},
			{time.Second, time.Second, nil}, // the two rings were one
			{time.Hour, time.Minute, context.DeadlineExceeded},
		} {
			if err := ForOr(ctx, step.sleep, bell); !errors.Is(err, step.err) || time.Since(began) != step.endsAt {
				t.Fatalf("ended at %v with %v, want %+v", time.Since(began), err, step)
			}
		}
	})
}

func TestASignalWakesOnlyThoseWhoWaitedBefore(t *testing.T) {
	var s Signal
	s.Raise()
	first, second := s.Next(), s.Next()
	if Closed(first) {
		t.Fatal("an earlier raise was heard")
	}
	if s.Raise(); !Closed(first) || !Closed(second) || Closed(s.Next()) {
		t.Fatal("a raise did not wake exactly those who waited")
	}
}
