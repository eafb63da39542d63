package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/replication"
)

func withMode(mode control.Consistency) func(*computer) {
	return func(c *computer) { c.Consistency = mode }
}

func firewalled(c *computer) { c.port.firewalled = true }

// stands waits until a node's status passes a check.
func (c *computer) stands(what string, holds func(control.Standing) bool) {
	c.w.t.Helper()
	c.w.eventually(func() error {
		if s := c.status().Standing; !holds(s) {
			return fmt.Errorf("%s should say that %s, and says %+v", c.Name, what, s)
		}
		return nil
	})
}

// within fails the test if something takes longer than it should, in simulated time.
func (w *world) within(limit time.Duration, what string, do func()) {
	w.t.Helper()
	began := time.Now()
	if do(); time.Since(began) > limit {
		w.t.Errorf("%s took %v, want %v at most", what, time.Since(began), limit)
	}
}

func TestAnEdgeWorksWithNoNetwork(t *testing.T) {
	simulate(t, func(w *world) {
		core, laptop := w.core("core"), w.edge("laptop")
		ctx, quietly := w.t.Context(), func(control.Progress) {}
		w.must(core.plant(files{"pinned/": "", "pinned/f": "here", "far": noise(1, 200_000)}))
		core.commit()
		w.must(laptop.pin("/pinned"))
		laptop.unplug()
		laptop.kill()

		w.within(time.Second, "starting and working", func() {
			laptop.start()
			w.must(laptop.put("pinned/f", " too", writing{fsync: true}), laptop.mkdir("new"), laptop.pin("/new"))
			if got, err := laptop.read("pinned/f"); got != "here too" || err != nil {
				w.t.Errorf("it reads %q (%v)", got, err)
			}
		})
		time.Sleep(5 * time.Second) // a node that has just started gives its links a moment
		w.within(100*time.Millisecond, "missing content", func() {
			_, err := laptop.read("far")
			if pinErr := laptop.pin("/far"); !errors.Is(err, replication.ErrOffline) || !errors.Is(pinErr, replication.ErrOffline) {
				w.t.Errorf("a read gives %v, and a pin %v", err, pinErr)
			}
		})
		w.within(2*glanceTimeout, "conflicts and the history", func() {
			w.wantConflicts(0)
			page, err := laptop.History(ctx, control.Query{Path: "/", Last: -1})
			if w.must(err); len(page.Events) == 0 || !strings.Contains(page.Warning, "provisional") {
				w.t.Errorf("the history is %+v", page)
			}
		})
		wantError(w.t, laptop.Sync(ctx, quietly), "not everything is committed")
		w.within(3*time.Second, "stopping", laptop.stop)

		laptop.start()
		w.heal()
		w.converge(files{"pinned/": "", "pinned/f": "here too", "far": noise(1, 200_000), "new/": ""})
	})
}

func TestCarriedWorkCommitsOnceWhileItsOriginStaysAway(t *testing.T) {
	simulate(t, func(w *world) {
		core, origin, left, right := w.core("core"), w.edge("origin"), w.edge("left"), w.edge("right")
		w.share(files{"log": "0"}, core, origin, left)
		w.cut(origin)
		w.must(origin.append("log", "1"), origin.append("log", "2"), origin.write("large", noise(1, 300_000)))
		origin.stands("its work is only there", func(s control.Standing) bool {
			return s.Connection == control.ToNobody && s.OnlyHere.Ops == 4 && s.OnlyHere.Bytes >= 300_002 && s.Shared.Ops == 0
		})

		w.cut(origin, left, right)
		origin.stands("its work has left", func(s control.Standing) bool {
			return s.Connection == control.ToPeers && s.OnlyHere == control.Work{} && s.Shared.Ops == 4
		})
		for _, c := range []*computer{left, right} {
			c.stands("it carries that", func(s control.Standing) bool { return s.Carried.Ops == 4 && s.OnlyHere.Ops+s.Shared.Ops == 0 })
		}
		origin.stop()
		w.must(left.append("log", "3"))
		w.heal()
		want := files{"log": "0123", "large": noise(1, 300_000)}
		w.converge(want)

		origin.start()
		w.converge(want)
		w.wantConflicts(0)
		for _, c := range w.computers {
			c.stands("nothing waits", func(s control.Standing) bool {
				idle := s.OnlyHere == control.Work{} && s.Shared == control.Work{} && s.Carried == control.Work{}
				return idle && s.Connection == control.ToCore && s.Behind.Entries == 0 && time.Since(s.Behind.UpToDateAt) == 0
			})
		}
	})
}

func TestAnEdgeThatCannotBeDialled(t *testing.T) {
	simulate(t, func(w *world) {
		core, hidden, other := w.core("core"), w.edge("hidden", firewalled), w.edge("other")
		want := files{"down": noise(1, 300_000), "up": noise(2, 300_000)}
		w.must(core.write("down", want["down"]), hidden.write("up", want["up"]))
		w.converge(want)

		w.cut(core)
		want["out"], want["in"] = noise(3, 300_000), noise(4, 300_000)
		w.must(hidden.write("out", want["out"]), other.write("in", want["in"]))
		w.show(want, hidden, other)
	})
}

func TestAChangeOfAddress(t *testing.T) {
	simulate(t, func(w *world) {
		core, laptop, other := w.core("core"), w.edge("laptop"), w.edge("other")
		laptop.moveTo("cafe")
		want := files{"up": "from the cafe", "down": "to the cafe"}
		w.must(laptop.write("up", want["up"]), core.write("down", want["down"]))
		w.converge(want)

		// With the core away and both on a new network, one has to be told of the other.
		w.cut(laptop, other)
		laptop.moveTo("seat-1")
		other.moveTo("seat-2")
		want["plane"] = "in the air"
		w.must(laptop.write("plane", want["plane"]))
		other.stands("it is alone", func(s control.Standing) bool { return s.Connection == control.ToNobody })
		_, err := other.Connect(w.t.Context(), "seat-1")
		wantError(w.t, err, "HOST:PORT")
		_, err = other.Connect(w.t.Context(), "seat-3:"+DefaultPort)
		wantError(w.t, err, "cannot connect to seat-3")
		if peer, err := other.Connect(w.t.Context(), laptop.port.addr); peer.Name != "laptop" || err != nil {
			w.t.Fatalf("it finds %+v (%v)", peer, err)
		}
		w.show(want, other)
		w.heal()
		w.converge(want)
	})
}

func TestAnEdgeFollowsChosenContainersOnly(t *testing.T) {
	simulate(t, func(w *world) {
		core, ctx := w.core("core"), w.t.Context()
		create := func(name string) {
			w.must(core.CreateContainer(ctx, name, control.Policy{}, control.Owner{}), core.write(name+"/f", name))
			core.commit()
		}
		for _, name := range []string{"/a", "/a/chosen", "/a/other", "/b"} {
			create(name)
		}
		laptop := w.edge("laptop", func(c *computer) { c.Only = []string{"/a/chosen", "/later", "/a/f"} })
		follows := func(want ...string) {
			w.t.Helper()
			w.eventually(func() error {
				var got []string
				for _, c := range laptop.status().Containers {
					if content, err := laptop.read(string(c.Path) + "/f"); c.State != control.NotFollowed && content == string(c.Path) {
						got = append(got, content)
					} else if c.State == control.NotFollowed && c.Path != "" && !errors.Is(err, volume.ErrNotFollowed) {
						return fmt.Errorf("a read in %s gives %w", c.Path, err)
					}
				}
				if !slices.Equal(got, want) || len(laptop.forest.Containers()) != 1+len(want) {
					return fmt.Errorf("it follows %q, with the replicas %v; want %q", got, laptop.forest.Containers(), want)
				}
				return nil
			})
		}
		follows("/a", "/a/chosen")
		warnings := strings.Join(laptop.status().Warnings, "\n")
		if !strings.Contains(warnings, `"/later" leads to nothing`) || !strings.Contains(warnings, `"/a/f" is not a container`) {
			w.t.Errorf("the warnings are:\n%s", warnings)
		}
		wantError(w.t, laptop.pin("/b/f"), "does not follow")
		create("/later")
		follows("/a", "/a/chosen", "/later")
		if page, err := laptop.History(ctx, control.Query{Path: "/", Last: -1}); page.Warning != "" || err != nil {
			w.t.Errorf("the history has the warning %q (%v)", page.Warning, err)
		}

		// Work that waits in a container commits, although that is no longer chosen.
		w.cut(laptop)
		w.must(laptop.write("a/chosen/new", "new"))
		laptop.stop()
		laptop.Only = []string{"/b"}
		laptop.start()
		w.heal()
		laptop.commit()
		if got, err := core.read("a/chosen/new"); got != "new" || err != nil {
			w.t.Errorf("the core reads %q (%v)", got, err)
		}
		laptop.stop()
		laptop.start()
		follows("/b")
		w.settle()
	})
}

func TestRemovingAnEdgeLosesNoWorkUnasked(t *testing.T) {
	simulate(t, func(w *world) {
		core, away, carrier := w.core("core"), w.edge("away"), w.edge("carrier")
		remove := func(c *computer, acceptLoss bool) error {
			_, err := core.RemoveNode(w.t.Context(), c.Name, acceptLoss, func(control.Progress) {})
			return err
		}
		w.cut(away, carrier)
		want := files{"carried": "carried", "own": "own"}
		w.must(away.write("carried", "carried"), carrier.write("own", "own"))
		w.show(want, carrier)
		away.stop()
		time.Sleep(10 * time.Second)
		wantError(w.t, remove(away, false), "can work offline")

		w.heal()
		w.eventually(func() error { return remove(carrier, false) })
		w.must(core.has(want))
		w.must(remove(away, true))
	})
}

func TestAnEventualCoreNodeIsKnownForOneUnheard(t *testing.T) {
	simulate(t, func(w *world) {
		asker, _, away := w.core("asker"), w.core("other"), w.core("away", withMode(control.Eventual))
		w.cut(away)
		w.must(away.write("f", "offline"))
		away.stop()
		asker.stop()
		asker.start()
		w.settle()
		_, err := asker.RemoveNode(w.t.Context(), "away", false, func(control.Progress) {})
		wantError(w.t, err, "can work offline")

		away.Consistency = control.Strong
		away.start()
		w.heal()
		w.converge(files{"f": "offline"})
		w.eventually(func() error {
			if node, _ := asker.host.Epoch().Node(away.id); node.Eventual {
				return errors.New("the epoch still has it as eventual")
			}
			return nil
		})
	})
}

func TestAConflictIsResolvedOffline(t *testing.T) {
	simulate(t, func(w *world) {
		core, laptop := w.core("core", withMode(control.Eventual)), w.edge("laptop")
		w.cut(laptop)
		w.must(core.write("f", "core"), laptop.write("f", "laptop"))
		core.commit()
		w.heal()
		w.converge(files{"f": "core", "f.conflict-laptop": "laptop"})

		w.cut(laptop)
		laptop.stands("it is alone", func(s control.Standing) bool { return s.Connection == control.ToNobody })
		w.must(laptop.Resolve(w.t.Context(), "/f", control.KeepCopy), laptop.has(files{"f": "laptop"}))
		if open := laptop.conflicts(); len(open) > 0 {
			w.t.Errorf("it lists %+v", open)
		}
		w.heal()
		w.converge(files{"f": "laptop"})
		w.wantConflicts(0)
	})
}

func TestAChangeOfModeKeepsWhatWaits(t *testing.T) {
	simulate(t, func(w *world) {
		w.core("core")
		laptop, want := w.edge("laptop", withMode(control.Strong)), files{"f": ""}
		for _, next := range []control.Consistency{control.Eventual, control.Strong, control.Eventual} {
			w.must(laptop.append("f", "synced "))
			laptop.commit()
			w.must(laptop.append("f", "leased "))
			w.cut(laptop)
			w.must(laptop.append("f", "waiting "))
			laptop.kill()
			laptop.Consistency = next
			laptop.start()
			w.heal()
			want["f"] += "synced leased waiting "
			w.converge(want)
		}
	})
}

func TestAnExpelledNodeAcknowledgesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		w.timeout = 2 * time.Second
		core, other := w.core("core"), w.core("other")
		w.core("third")
		w.must(other.write("f", "under a lease"))
		_, err := core.RemoveNode(w.t.Context(), "other", false, func(control.Progress) {})
		w.must(err)
		<-other.Failed()
		w.must(other.enact(w.t.Context()))
		if err := other.write("f", "lost"); err == nil {
			w.t.Error("it has answered for a write that can never commit")
		}
	})
}
