package node

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// These are faults that users have reported of tools that sync files.

func noise(seed uint64, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return string(data)
}

// share commits a tree, and pins it on some nodes.
func (w *world) share(tree files, by *computer, with ...*computer) {
	w.t.Helper()
	w.must(by.plant(tree))
	w.converge(tree)
	for _, c := range with {
		w.must(c.pin("/"))
	}
}

func (w *world) wantConflicts(count int) {
	w.t.Helper()
	for _, c := range w.running() {
		if open := c.conflicts(); len(open) != count {
			w.t.Errorf("%s lists the conflicts %+v, want %d", c.Name, open, count)
		}
	}
}

func (c *computer) logMentions(name string) (found bool) {
	c.w.must(c.logDB.Scan(nil, nil, func(_, value []byte) bool {
		found = bytes.Contains(value, []byte(name))
		return !found
	}))
	return found
}

func TestANodeThatWasAwayRevivesNoDeletedFile(t *testing.T) {
	for name, logBytes := range map[string]int64{"from the log": 0, "after compaction": 2 << 10} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.logBytes = logBytes
				core, away, other := w.core("core"), w.edge("away"), w.edge("other")
				w.share(files{"d/": "", "d/old": "old", "unwanted": "x", "kept": "kept"}, away, away, other)
				w.cut(away)
				w.must(away.write("new", "new"))
				away.stop()

				w.must(core.remove("d/old"), core.rmdir("d"), core.remove("unwanted"))
				for i := range 60 {
					w.must(core.put(fmt.Sprintf("%0200d", i), "x", writing{fsync: true}), core.remove(fmt.Sprintf("%0200d", i)))
				}
				w.converge(files{"kept": "kept"})
				if logged := other.logMentions("unwanted"); logged != (logBytes == 0) {
					w.t.Fatalf("that the deletion is in the log is %v", logged)
				}

				// It hears of the deletions from another edge first.
				want := files{"kept": "kept", "new": "new"}
				w.cut(away, other)
				away.start()
				w.show(want, away, other)
				w.heal()
				w.converge(want)
				w.wantConflicts(0)
			})
		})
	}
}

func TestADirectoryRenamedAndRemovedBeforeUploadStaysGone(t *testing.T) {
	simulate(t, func(w *world) {
		core, laptop, other := w.core("core"), w.edge("laptop"), w.edge("other")
		w.share(files{"old/": "", "old/f": "f"}, core, laptop, other)
		w.cut(laptop, other)
		w.must(laptop.mkdir("new"), laptop.write("new/f", "g"))
		w.show(files{"old/": "", "old/f": "f", "new/": "", "new/f": "g"}, other)

		// The other edge now takes home the making of a directory, and none of the rest.
		w.cut(laptop)
		for _, dir := range []string{"old", "new"} {
			w.must(laptop.rename(dir, dir+"er", meta.Replace), laptop.remove(dir+"er/f"), laptop.rmdir(dir+"er"))
		}
		laptop.kill()
		laptop.start()
		w.heal(other)
		w.show(files{"old/": "", "old/f": "f", "new/": "", "new/f": "g"}, core)
		w.must(laptop.has(files{}))
		w.heal()
		w.converge(files{})
	})
}

func TestTwoSitesDoNotEndWithEachOthersContent(t *testing.T) {
	simulate(t, func(w *world) {
		core, east, west := w.core("core"), w.edge("east"), w.edge("west")
		w.share(files{"edited": "base", "saved": "base"}, core, east, west)
		for _, c := range []*computer{east, west} {
			w.cut(c)
			w.must(c.write("edited", c.Name), c.write("made", c.Name), c.write("tmp", c.Name), c.rename("tmp", "saved", meta.Replace))
		}
		// Each name has one site's content, and beside it is the other's, under that one's name.
		agree := func(group ...*computer) {
			w.eventually(func() error {
				want := files{}
				for _, name := range []string{"edited", "made", "saved"} {
					winner, loser := east, west
					if content, _ := group[0].read(name); content == west.Name {
						winner, loser = west, east
					}
					want[name], want[name+".conflict-"+loser.Name] = winner.Name, loser.Name
				}
				var err error
				for _, c := range group {
					err = errors.Join(err, c.has(want))
				}
				return err
			})
		}
		w.cut(east, west)
		agree(east, west)
		w.heal()
		east.commit()
		west.commit()
		agree(core, east, west)
	})
}

func TestOneConflictMakesOneCopy(t *testing.T) {
	simulate(t, func(w *world) {
		core, laptop, carriers := w.core("core"), w.edge("laptop"), []*computer{w.edge("left"), w.edge("right")}
		w.share(files{"plan.txt": "base"}, core, laptop)
		w.cut(laptop, carriers[0], carriers[1])
		w.must(core.put("plan.txt", " core", writing{fsync: true}))

		// The laptop saves in each way that editors do, and both its neighbours take that home.
		w.must(laptop.append("plan.txt", " one"), laptop.write("plan.txt", "two"))
		laptop.kill()
		laptop.start()
		for _, content := range []string{"three", "four"} {
			w.must(laptop.write(".plan.swp", content), laptop.rename(".plan.swp", "plan.txt", meta.Replace))
		}
		w.show(files{"plan.txt": "four"}, carriers...)
		w.cut(laptop)
		w.heal(carriers...)
		w.show(files{"plan.txt": "base core", "plan.conflict-laptop.txt": "four"}, core)

		w.must(laptop.append("plan.txt", " five"))
		w.heal()
		w.converge(files{"plan.txt": "base core", "plan.conflict-laptop.txt": "four five"})
		w.wantConflicts(1)
	})
}

func TestAClockAMonthAheadDecidesNothing(t *testing.T) {
	const month = 31 * 24 * time.Hour
	for name, skew := range map[string]time.Duration{"the winner's": month, "the loser's": -month} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				core, second := w.core("core"), w.edge("second", func(c *computer) { c.skew = max(0, -skew) })
				first := w.edge("first", func(c *computer) { c.skew = max(0, skew) })
				w.share(files{"committed": "base", "tentative": "base", "seen": "base"}, core, first, second)

				// At the core, the first to commit wins.
				w.cut(second)
				w.must(second.write("committed", "second"), first.write("committed", "first"))
				first.commit()
				w.heal()
				want := files{"committed": "first", "committed.conflict-second": "second", "tentative": "base", "seen": "base"}
				w.converge(want)

				// Away from it, an edit replaces what its author saw.
				w.cut(first, second)
				for _, turn := range [][2]*computer{{first, second}, {second, first}, {first, second}} {
					want["seen"] = turn[0].Name
					w.must(turn[0].write("seen", turn[0].Name))
					w.show(want, turn[1])
				}
				// And of two that saw nothing, the one that is earlier in logical time wins.
				w.cut(second)
				for range 10 {
					w.must(second.write("seen", want["seen"]))
				}
				w.must(second.write("tentative", "second"), first.write("tentative", "first"))
				w.cut(first, second)
				want["tentative"], want["tentative.conflict-second"] = "first", "second"
				w.show(want, first, second)
			})
		})
	}
}

func TestContentThatIsNotUploadedIsNotEvicted(t *testing.T) {
	simulate(t, func(w *world) {
		small := func(c *computer) { c.CacheBytes = MinCacheBytes }
		core, laptop, carrier := w.core("core"), w.edge("laptop", small), w.edge("carrier", small)
		want := files{"large": noise(1, 3*MinCacheBytes/2), "small": "small"}
		squeeze := func(c *computer) {
			_, before := c.Evict(w.t.Context(), "/")
			c.stop()
			c.start()
			time.Sleep(5 * time.Second)
			_, after := c.Evict(w.t.Context(), "/")
			w.must(before, after, c.has(want))
		}
		w.cut(laptop)
		w.must(laptop.plant(want))
		squeeze(laptop)

		w.cut(laptop, carrier)
		w.show(want, carrier)
		laptop.stop()
		squeeze(carrier)
		w.heal()
		w.show(want, core)

		// Once it has committed, it is cache like any other.
		w.eventually(func() error {
			_, evictErr := carrier.Evict(w.t.Context(), "/")
			if at, err := carrier.Locate(w.t.Context(), "/large"); at.LocalBytes > 0 || err != nil || evictErr != nil {
				return fmt.Errorf("the carrier keeps %d bytes (%w, %w)", at.LocalBytes, err, evictErr)
			}
			return nil
		})
	})
}
