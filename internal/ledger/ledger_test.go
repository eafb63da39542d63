package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func (r *replica) want(tag Tag, words ...string) {
	r.w.t.Helper()
	if got := r.journal(tag); !slices.Equal(got, words) {
		r.w.t.Errorf("machine %d of node %d has %q, want %q", tag, r.id, got, words)
	}
}

func TestCommandsShareASlotAndRepeatsAreDropped(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a, b := w.add(), w.add()
		a.Part(Packs).Propose([]byte("pack"))
		a.Part(Container).Propose([]byte("op"))
		a.commit(Container, "op")
		w.check(b.Barrier(ctx))
		b.want(Packs, "pack")
		b.want(Container, "op")
		b.want(Members)
		if s := b.Status(); s.Slot != 1 || s.Index != 2 {
			t.Errorf("the log is at %+v", s)
		}

		changed := a.Part(Members).Changed()
		for _, command := range []string{"on", "off", "on"} {
			a.Part(Members).Propose([]byte(command))
		}
		a.commit(Members, "on") // it must not be taken for the first
		<-changed
		a.want(Members, "on", "off", "on")
	})
}

func TestCommitsAndBarriersTakeOneRoundTrip(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a := w.add()
		a.commit(Members, "first")
		time.Sleep(time.Minute)
		began := time.Now()
		a.commit(Members, "second")
		if took := time.Since(began); took > roundTrip+gatherDelay {
			t.Errorf("a commit took %v", took)
		}
		time.Sleep(minPoll / 2)
		began, reads := time.Now(), a.reads.Load()
		w.check(a.Barrier(ctx))
		took, alone := time.Since(began), a.reads.Load()-reads
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() { _ = a.Barrier(ctx) })
		}
		if callers.Wait(); took > roundTrip || a.reads.Load()-reads > 3*alone {
			t.Errorf("a barrier took %v and %d requests, and 101 took %d", took, alone, a.reads.Load()-reads)
		}
	})
}

func TestPollingIsPromptWhileBusyAndCheapWhileIdle(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a, b := w.add(), w.add()
		for i := range 10 {
			a.commit(Container, fmt.Sprint(i))
			if time.Sleep(minPoll + 4*roundTrip); len(b.journal(Container)) != i+1 {
				t.Fatalf("commit %d has not arrived", i)
			}
		}
		time.Sleep(10 * time.Minute)
		reads, writes := b.reads.Load(), b.writes.Load()
		time.Sleep(time.Hour)
		reads, writes = b.reads.Load()-reads, b.writes.Load()-writes
		if t.Logf("an idle hour: %d reads and %d writes", reads, writes); reads > 160 || writes > 0 {
			t.Fail()
		}
		a.commit(Container, "late")
		if time.Sleep(maxPoll + time.Second); len(b.journal(Container)) != 11 {
			t.Error("an idle node has not heard of a commit")
		}
	})
}

func TestTheQueueOutlastsAnOutageAndIsBounded(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a := w.add()
		a.setFaults(down)
		if a.Part(Members).Commit(ctx, nil) == nil || a.Part(Members).Commit(ctx, make([]byte, hc.MaxCommandBytes+1)) == nil {
			t.Error("a command of a bad size was taken")
		}
		var taken []string
		for i := range maxQueued {
			taken = append(taken, fmt.Sprint(i))
			a.Part(Members).Propose([]byte(taken[i]))
		}
		if err := a.Part(Members).Commit(ctx, []byte("more")); !errors.Is(err, ErrBusy) {
			t.Errorf("a full queue says %v", err)
		}
		if time.Sleep(10 * time.Minute); a.Part(Container).Progress().Connected {
			t.Error("the buckets count as in reach")
		}
		a.setFaults(calm)
		time.Sleep(maxRetry + 5*time.Second)
		a.want(Members, taken...)
		if s := a.Status(); s.Err != nil || s.Queued != 0 {
			t.Errorf("afterwards: %+v", s)
		}
	})
}

func TestANodeBelowTheFloorInstallsASnapshot(t *testing.T) {
	withSnapshots(t, 1, func(w *world) {
		a, b := w.add(), w.add()
		page := strings.Repeat("b", pageBytes)
		b.commit(Members, page)
		b.setFaults(down)
		b.Part(Container).Propose([]byte("offline"))
		a.commit(Container, "a")
		a.outrun()
		if s := a.Status(); s.Snapshot == 0 || w.objects("log/") >= int(s.Slot) {
			t.Fatalf("there are %d slots at %+v", w.objects("log/"), s)
		}
		b.setFaults(calm)
		b.commit(Container, "back")
		b.want(Container, "a", "offline", "back")
		b.want(Members, page)
		b.want(Packs, a.journal(Packs)...)
		old, _, err := kv.ReadPage(b.db, editionPrefix(0), nil, 1)
		if w.check(err); b.restores.Load() != 1 || len(old) > 0 || b.Status().Snapshot == 0 {
			t.Errorf("after %d snapshots it is at %+v, and has kept %q", b.restores.Load(), b.Status(), old)
		}
	})
}

func TestAPowerLossDuringASnapshotLeavesAWholeState(t *testing.T) {
	withSnapshots(t, 1, func(w *world) {
		a, b := w.add(), w.add()
		b.commit(Members, "b")
		b.stop()
		a.commit(Container, strings.Repeat("a", pageBytes))
		a.outrun()
		b.start()
		w.check(b.Barrier(ctx))
		var images []*disktest.Mem
		for range 8 {
			images = append(images, b.disk.Crash(w.random))
		}
		for _, image := range images {
			b.crash()
			b.disk = image
			if b.start(); len(b.journal(Members)) > 0 && b.Status().Slot == 0 || len(b.journal(Container)) > 0 != (b.Status().Slot > 1) {
				t.Errorf("its state is not that of %+v", b.Status())
			}
			b.setFaults(calm)
			w.check(b.Barrier(ctx))
			for _, tag := range []Tag{Container, Members, Packs} {
				b.want(tag, a.journal(tag)...)
			}
		}
	})
}

func TestAValueThatCommittedInASkippedSlotIsNotRepeated(t *testing.T) {
	withSnapshots(t, 1, func(w *world) {
		a, b := w.add(), w.add()
		b.commit(Members, "b")
		time.Sleep(minPoll / 2)
		b.setFaults(buckettest.Faults{RoundTrip: roundTrip, LoseAnswers: 1})
		b.Part(Container).Propose([]byte("unanswered"))
		time.Sleep(roundTrip / 2)
		b.setFaults(down)
		time.Sleep(time.Second)
		a.outrun()
		a.want(Container, "unanswered")
		b.setFaults(calm)
		b.commit(Container, "next")
		if b.want(Container, "unanswered", "next"); b.restores.Load() != 1 {
			t.Error("it needed no snapshot")
		}
	})
}

func TestACopyOfADataDirectoryStops(t *testing.T) {
	for _, bySnapshot := range []bool{false, true} {
		withSnapshots(t, 1, func(w *world) {
			a, twin := w.add(), w.newReplica()
			a.commit(Container, "shared")
			twin.id, twin.disk = a.id, a.disk.Clone()
			if a.commit(Container, "original"); bySnapshot {
				a.outrun()
			}
			twin.start()
			if err := twin.Part(Container).Commit(ctx, []byte("copy")); !errors.Is(err, ErrTwin) || !errors.Is(<-twin.ended, ErrTwin) {
				t.Errorf("its commit returned %v", err)
			}
			twin.want(Container, "shared")
			w.check(a.Barrier(ctx))
			a.want(Container, "shared", "original")
		})
	}
}

func TestOnlyASlotOfALaterReleaseStopsTheLedger(t *testing.T) {
	for _, later := range [][]byte{{format + 1}, encode((&slot{9, 9, []command{{tagCount, []byte("x")}}}).code)} {
		inWorld(t, 1, func(w *world) {
			a := w.add()
			a.commit(Container, "before")
			e, err := a.cfg.Log.Append(ctx, a.head.at, []byte{format, 0xff})
			w.check(err)
			w.check(a.Barrier(ctx))
			_, err = a.cfg.Log.Append(ctx, e.Position, later)
			w.check(err)
			if err := <-a.ended; !errors.Is(err, errNewer) || a.Status().Slot != e.Slot() {
				t.Errorf("it ended at %+v with %v", a.Status(), err)
			}
		})
	}
}

// Every node ends with one journal, in which each command that was acknowledged stands once,
// behind all that had been acknowledged before it was proposed.
func TestReplicasAgreeThroughFaultsAndCrashes(t *testing.T) {
	stormy := buckettest.Faults{
		RoundTrip: roundTrip, Jitter: roundTrip, LoseRequests: .03, LoseAnswers: .03, Throttle: .03, Double: .05, Late: .03,
		Linger: 3 * time.Second, Timeout: time.Second,
	}
	for seed := range uint64(3) {
		withSnapshots(t, seed, func(w *world) {
			nodes := []*replica{w.add(), w.add(), w.add()}
			var acknowledged [][]string // by round
			for round := range 30 {
				acknowledged = append(acknowledged, make([]string, len(nodes)))
				limited, cancel := context.WithTimeout(ctx, time.Duration(w.random.IntN(4000))*time.Millisecond)
				var callers sync.WaitGroup
				for i, r := range nodes {
					if r.setFaults(stormy); i == 0 && round%15 < 11 {
						r.setFaults(down)
					}
					word := fmt.Sprint(round, "/", i)
					callers.Go(func() {
						if r.Part(Container).Commit(limited, []byte(word)) == nil {
							acknowledged[round][i] = word
						}
					})
				}
				callers.Wait()
				cancel()
				if r := nodes[w.random.IntN(len(nodes))]; w.random.IntN(3) == 0 {
					r.crash()
					r.start()
				}
			}
			for _, r := range nodes {
				r.setFaults(calm)
				r.commit(Container, fmt.Sprint("last/", r.id))
			}
			all, floor := nodes[2].journal(Container), -1
			for _, r := range nodes {
				w.check(r.Barrier(ctx))
				r.want(Container, all...)
			}
			if len(slices.Compact(slices.Sorted(slices.Values(all)))) != len(all) {
				t.Errorf("seed %d: a command is repeated in %q", seed, all)
			}
			for _, round := range acknowledged {
				before := floor
				for _, word := range round {
					at := slices.Index(all, word)
					if floor = max(floor, at); word != "" && at <= before {
						t.Errorf("seed %d: %s is at %d in %q", seed, word, at, all)
					}
				}
			}
		})
	}
}
