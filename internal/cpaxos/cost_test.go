package cpaxos

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

const ms = time.Millisecond

func (c cost) expect(t *testing.T, what string, took time.Duration, requests map[string]int) {
	t.Helper()
	if c.took != took || requests != nil && !maps.Equal(c.requests, requests) {
		t.Errorf("%s took %v and %v, want %v and %v", what, c.took, c.requests, took, requests)
	}
}

func TestOneRoundTripWithoutContention(t *testing.T) {
	for _, n := range []int{1, 3, 5} {
		t.Run(fmt.Sprint(n, " buckets"), func(t *testing.T) {
			simulate(t, n, func(w *world) {
				writer, reader, majority := w.join(trip), w.join(trip), n/2+1
				const run = 3 * ringSlots
				writer.measure(func() { writer.commit(numbered("run", run)...) }).
					expect(w.T, "a run of commits", run*trip, map[string]int{"PUT votes": run * n, "PUT log": run * n, "GET knock": run / listenWins})

				reader.read()
				for _, value := range numbered("single", listenWins-1) {
					writer.measure(func() { writer.commit(value) }).
						expect(w.T, "a commit", trip, map[string]int{"PUT votes": n, "PUT log": n})
					reader.measure(reader.read).expect(w.T, "a read with news", trip, nil)
					reader.expect(writer.values...)
				}
				reader.read() // also reads the far buckets, once, for the sake of a commit
				reader.measure(reader.read).
					expect(w.T, "a read without news", trip, map[string]int{"GET votes": 2 * majority, "GET log": 1})
				reader.measure(reader.poll).expect(w.T, "an idle poll", trip, map[string]int{"GET votes": majority})
			})
		})
	}
}

func TestWritersThatTakeTurnsCommitInOneRoundTrip(t *testing.T) {
	simulate(t, 3, func(w *world) {
		clients := []*client{w.join(trip), w.join(trip), w.join(trip)}
		for i, value := range numbered("v", 3*ringSlots) {
			c := clients[i%len(clients)]
			c.poll()
			c.measure(func() { c.commit(value) }).expect(w.T, value, trip, nil)
		}
	})
}

func TestThePathFollowsTheLatencies(t *testing.T) {
	for _, c := range []struct {
		trips        []time.Duration
		commit, read time.Duration
	}{
		{[]time.Duration{20 * ms, 100 * ms, 60 * ms}, 100 * ms, 60 * ms},
		{[]time.Duration{20 * ms, 300 * ms, 60 * ms}, 120 * ms, 60 * ms},
		{[]time.Duration{900 * ms, 20 * ms, 40 * ms, 60 * ms, 100 * ms}, 100 * ms, 60 * ms},
		{[]time.Duration{900 * ms, 20 * ms, 40 * ms, 60 * ms, 300 * ms}, 120 * ms, 60 * ms},
	} {
		simulate(t, len(c.trips), func(w *world) {
			a := w.join(c.trips...)
			a.measure(func() { a.commit("x") }).expect(w.T, fmt.Sprint("a commit at ", c.trips), c.commit, nil)
			a.measure(a.read).expect(w.T, fmt.Sprint("a read at ", c.trips), c.read, nil)
		})
	}
}

func TestABucketThatFailsOrHangsIsWaitedForOnce(t *testing.T) {
	for _, faults := range []buckettest.Faults{{Down: true}, {LoseRequests: 1, Timeout: 20 * time.Second}} {
		simulate(t, 3, func(w *world) {
			a := w.join(trip)
			a.ways[0].SetFaults(faults)
			if first := a.measure(func() { a.commit("first") }); first.took > time.Second {
				w.Errorf("the first commit took %v", first.took)
			}
			a.measure(func() { a.commit(numbered("v", 20)...) }).expect(w.T, "commits on the classic path", 20*2*trip, nil)
			a.measure(a.read).expect(w.T, "a read", trip, nil)
			a.measure(func() {
				_, err := a.readFloor(w.Context())
				w.check(err)
			}).expect(w.T, "a look at the floor", trip, nil)

			a.ways[0].SetFaults(buckettest.Faults{RoundTrip: trip})
			a.commit("back")
			a.measure(func() { a.commit("fast") }).expect(w.T, "a commit once it is back", trip, nil)
		})
	}
}

func TestASlowLinkDoesNotSpoilTheFastBallot(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a := w.join(trip)
		for place, way := range a.ways {
			way.SetFaults(buckettest.Faults{RoundTrip: time.Duration(10+place) * time.Second})
		}
		a.measure(func() { a.commit("x") }).expect(w.T, "a commit", 12*time.Second, map[string]int{"PUT votes": 3, "PUT log": 3})
	})
}

func TestVotesArriveTogether(t *testing.T) {
	simulate(t, 3, func(w *world) {
		trips := []time.Duration{20 * ms, 100 * ms, 60 * ms}
		a, arrivals := w.join(trips...), make([]time.Duration, 3)
		began := time.Now()
		for place, way := range a.ways {
			way.setGate(func(verb, name string) error {
				if verb == "PUT" && strings.HasPrefix(name, "votes/") {
					arrivals[place] = time.Since(began) + trips[place]/2
				}
				return nil
			})
		}
		a.commit("x")
		if want := []time.Duration{50 * ms, 50 * ms, 50 * ms}; !slices.Equal(arrivals, want) {
			w.Errorf("the votes arrived after %v, want %v", arrivals, want)
		}
	})
}

func TestAValueComesFromTheNearestCopyOnly(t *testing.T) {
	for _, marked := range []bool{true, false} {
		simulate(t, 3, func(w *world) {
			writer, reader := w.join(trip), w.join(100*ms, 20*ms, 60*ms)
			for _, way := range writer.ways {
				if !marked {
					way.refuse("PUT log/")
				}
			}
			const size = 1 << 20
			writer.commit(strings.Repeat("x", size))
			got := reader.measure(reader.read).gotBytes
			reader.expect(writer.values...)
			if got[0] > size/16 || got[1] > size+size/16 || got[2] > size/16 {
				w.Errorf("marked %v: the buckets sent %v bytes for a value of %d", marked, got, size)
			}
		})
	}
}

func TestCatchingUpIsPipelined(t *testing.T) {
	simulate(t, 3, func(w *world) {
		const slots = 10 * readAheadSlots
		writer, reader := w.join(trip), w.join(trip)
		writer.commit(numbered("v", slots)...)
		c := reader.measure(reader.read)
		reader.expect(writer.values...)
		c.expect(w.T, "catching up", (2+slots/readAheadSlots)*trip, nil)
		if c.requests["GET log"] != slots {
			w.Errorf("%d slots took %v", slots, c.requests)
		}
	})
}

func TestAReadEndsWhileAWriterGoesOn(t *testing.T) {
	simulate(t, 3, func(w *world) {
		writer, reader := w.join(10*ms), w.join(trip)
		done := start(writer.Log, func() (struct{}, error) {
			writer.commit(numbered("v", 300)...)
			return struct{}{}, nil
		})
		time.Sleep(trip)
		if reader.read(); done.ended() || len(reader.values) < 9 {
			w.Errorf("the read came to slot %d", reader.at.slot)
		}
		<-done.done
	})
}
