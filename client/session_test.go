package client

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

// nearAndFar has two near nodes, 0 and 1, and its primary far away at node 2.
func nearAndFar(t *testing.T) (*world, *Client, *[3]atomic.Int64) {
	w := newWorld(3, 2, func(int, int) time.Duration { return 100 * ms })
	trips := new([3]atomic.Int64)
	for node, trip := range []time.Duration{2 * ms, 4 * ms, 100 * ms} {
		trips[node].Store(int64(trip))
	}
	c := w.client(t, func(node int) time.Duration { return time.Duration(trips[node].Load()) }, 0, 1, 2)
	delivered(t, begin(t, c, "causal"), "/first")
	time.Sleep(time.Second)
	return w, c, trips
}

func put(t *testing.T, c *Client, path string) (version string) {
	t.Helper()
	result, err := c.Put(t.Context(), path, nil)
	must(t, err)
	return result.Version
}

func TestReadThatMeetsNoChoiceFailsInTime(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		_, c, _ := nearAndFar(t)
		s := begin(t, c, "strong<20ms=1,read-my-writes<50ms=0.5")
		put(t, s, "/x")
		var outcome Outcome
		_, info, err := s.Get(t.Context(), "/x", Report(&outcome))
		if !errors.Is(err, ErrUnmet) || info != (Info{}) || outcome != (Outcome{Rank: -1, Took: 50 * ms}) {
			t.Errorf("got %+v, %+v, %v", info, outcome, err)
		}
		_, _, err = s.Get(t.Context(), "/x", WithSLA(SLA{{Eventual, 0, 1}}), Report(&outcome))
		if !errors.Is(err, fs.ErrNotExist) || outcome != (Outcome{0, Choice{Eventual, 0, 1}, "0", 2 * ms}) {
			t.Errorf("under another SLA: got %+v, %v", outcome, err)
		}
	})
}

func TestReadReportsABetterChoiceThanItAimedAt(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		w, c, _ := nearAndFar(t)
		s := begin(t, c, "read-my-writes<50ms=1,eventual<50ms=0.5")
		put(t, s, "/x")
		if got := delivered(t, s, "/x"); got != 0.5 {
			t.Errorf("before the pull the utility is %v", got)
		}
		w.locked(func() { w.containers[0].pull(0) })
		if got := delivered(t, s, "/x"); got != 1 {
			t.Errorf("after a pull that the client could not know of, the utility is %v", got)
		}
	})
}

func TestReadDoesNotWaitForASilentNode(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		_, c, trips := nearAndFar(t)
		s := begin(t, c, "strong<150ms=1,eventual=0.5")
		trips[2].Store(int64(time.Hour))
		var outcome Outcome
		_, _, _ = s.Get(t.Context(), "/x", Report(&outcome))
		if outcome.Rank != 1 || outcome.Took != 152*ms {
			t.Errorf("the first read got %+v", outcome)
		}
		_, _, _ = s.Get(t.Context(), "/x", Report(&outcome))
		if outcome.Rank != 0 || outcome.Node != "0" {
			t.Errorf("the second read got %+v, and should have been strong through the near node", outcome)
		}
	})
}

func TestSessionIsToldOnceOfWhatAFailoverLost(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		w, c, _ := nearAndFar(t)
		s := begin(t, c, "read-my-writes")
		kept := put(t, s, "/x")
		w.locked(func() { w.containers[0].pull(1) })
		put(t, s, "/x")
		w.locked(func() {
			w.containers[0].failover(1)
			w.down[2] = true
		})
		for range 3 { // the new generation passes the lost index
			put(t, s, "/y")
		}
		if _, _, err := s.Get(t.Context(), "/x"); !errors.Is(err, ErrLost) {
			t.Fatalf("got %v, want ErrLost", err)
		}
		w.locked(func() { w.containers[0].copies[0] = history{} })
		if _, info, err := s.Get(t.Context(), "/x"); err != nil || info.Version != kept {
			t.Errorf("got %+v, %v, want the write that survived", info, err)
		}
	})
}

func TestLedgerStaysBoundedAndForgetsNothing(t *testing.T) {
	l := ledger{}
	at := func(i int) (string, mark) {
		return fmt.Sprintf("/%d/%d", i%7, i), mark{line: line{container: uint64(i % 7)}, index: uint64(i)}
	}
	for i := range maxPaths + 100 {
		path, m := at(i)
		l.add(path, floor{m})
	}
	if len(l) > maxPaths {
		t.Errorf("it has %d entries", len(l))
	}
	for i := 0; i < maxPaths+100; i += 13 {
		path, m := at(i)
		for _, related := range []string{path, path + "/below", "/" + strconv.Itoa(i%7)} {
			if !l.floor(related).reaches(m) {
				t.Fatalf("the floor of %s lacks the mark of %s", related, path)
			}
		}
	}
	if _, last := at(maxPaths + 99); l.floor("/elsewhere").reaches(last) {
		t.Error("the latest mark binds a path that has nothing to do with it")
	}
}

func TestCallsGiveUpWhenPatienceRunsOut(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		w, c, _ := nearAndFar(t)
		w.locked(func() { w.down = map[int]bool{0: true, 1: true, 2: true} })
		s, began := begin(t, c, "eventual"), time.Now()
		_, writeErr := c.Put(t.Context(), "/x", nil)
		_, _, readErr := s.Get(t.Context(), "/x")
		took := time.Since(began) / 2
		if !errors.Is(writeErr, ErrUnavailable) || !errors.Is(readErr, ErrUnavailable) || !errors.Is(readErr, ErrUnmet) ||
			took < DefaultPatience || took > DefaultPatience+2*longestPause {
			t.Errorf("after %v each:\n%v\n%v", took, writeErr, readErr)
		}
		time.AfterFunc(DefaultPatience/2, func() { w.locked(func() { w.down[1] = false }) })
		if version := put(t, c, "/x"); version != "1" {
			t.Errorf("a write across an outage got version %s", version)
		}
	})
}
