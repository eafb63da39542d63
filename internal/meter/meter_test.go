package meter

import (
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

func TestCountsFallInTheirSecondsAndAgeOut(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		time.Sleep(300 * time.Millisecond)
		m, first := New(), time.Now().Truncate(time.Second)
		m.Count(Read, 5)
		time.Sleep(7 * time.Second)
		m.Count(Read, 11)
		m.Count(Sent, 3)
		for _, wait := range []time.Duration{time.Second, (keptSeconds - 8) * time.Second, time.Second, 7 * time.Second, time.Hour} {
			time.Sleep(wait)
			for i, s := range m.Recent() {
				want := map[time.Duration][flows]uint64{0: {Read: 5}, 7 * time.Second: {Read: 11, Sent: 3}}[s.Start.Sub(first)]
				if start := time.Now().Truncate(time.Second).Add(time.Duration(i-keptSeconds) * time.Second); !s.Start.Equal(start) || s.Bytes != want {
					t.Fatalf("second %d is %+v, not %v from %v", i, s, want, start)
				}
			}
		}
		if got := m.Totals().Bytes; got != [flows]uint64{Read: 16, Sent: 3} {
			t.Errorf("the totals are %v", got)
		}
	})
}

func TestQuantilesLieInTheirCallsBuckets(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		m := New()
		for i := range 100 {
			call := m.Begin()
			if time.Sleep(100 * time.Microsecond); i >= 95 {
				time.Sleep(20 * time.Millisecond)
			}
			call.End()
		}
		time.Sleep(time.Second)
		s := m.Recent()[keptSeconds-1]
		if s.Calls != 100 || bucketOf(s.Median) != bucketOf(100*time.Microsecond) || bucketOf(s.P99) != bucketOf(20*time.Millisecond) {
			t.Errorf("the second is %+v", s)
		}
		if spent := m.Totals().Spent; spent != 110*time.Millisecond {
			t.Errorf("the calls took %v", spent)
		}
	})
}

func TestABucketEndsWithItsBound(t *testing.T) {
	for b := range buckets - 1 {
		if at, past := bucketOf(Bound(b)), bucketOf(Bound(b)+1); at != b || past != b+1 {
			t.Errorf("%v is in bucket %d, and just more in %d", Bound(b), at, past)
		}
	}
	if bucketOf(0) != 0 || bucketOf(time.Hour) != buckets-1 {
		t.Error("the extremes are not in the outer buckets")
	}
}

func TestNoCountIsLostAtTheTurnOfASecond(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		m := New()
		var writers sync.WaitGroup
		for range 8 {
			writers.Go(func() {
				for range 100 {
					m.Count(Written, 1)
					time.Sleep(250 * time.Millisecond)
				}
			})
		}
		writers.Wait()
		var sum uint64
		for _, s := range m.Recent() {
			sum += s.Bytes[Written]
		}
		if sum != 800 {
			t.Errorf("the seconds add up to %d", sum)
		}
	})
}

// BenchmarkCall is what metering adds to a read or a write of the mount.
func BenchmarkCall(b *testing.B) {
	m := New()
	for b.Loop() {
		call := m.Begin()
		m.Count(Read, 4096)
		call.End()
	}
}
