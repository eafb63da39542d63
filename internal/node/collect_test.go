package node

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// junk returns content that does not compress.
func junk(seed, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(chunk.Sum(fmt.Append(nil, seed))).Read(data)
	return string(data)
}

func (c *computer) tryGC() (control.Collection, error) {
	return c.served.Collect(c.w.t.Context(), new(time.Duration))
}

// gc is fluidctl gc --keep 0s, which must succeed.
func (c *computer) gc() control.Collection {
	c.w.t.Helper()
	done, err := c.tryGC()
	if must(c.w.t, err); len(done.Failures) > 0 {
		c.w.t.Fatalf("%s: %+v", c.Name, done)
	}
	return done
}

func (c *computer) packBytes() (total int64) {
	names, err := c.disk.List(packsDir)
	must(c.w.t, err)
	for _, name := range names {
		if f, err := c.disk.Open(packsDir + "/" + name); err == nil {
			size, err := f.Size()
			c.w.must(err, f.Close())
			total += size
		}
	}
	return total
}

// stores says how far some nodes' packs are from a size, beyond headers and padding.
func stores(bytes int64, group ...*computer) error {
	for _, c := range group {
		if got := c.packBytes(); got < bytes || got > bytes+bytes/16+300<<10 {
			return fmt.Errorf("%s has %d bytes of packs for %+v, and should have about %d", c.Name, got, c.store.Usage(), bytes)
		}
	}
	return nil
}

func (c *computer) warns(text string) error {
	warnings := c.status().Warnings
	if !slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, text) }) {
		return fmt.Errorf("%s warns of %q, and not of %q", c.Name, warnings, text)
	}
	return nil
}

func TestDeletedSpaceComesBackOnEveryNode(t *testing.T) {
	simulate(t, func(w *world) {
		ash, birch, cedar, laptop := w.core("ash"), w.core("birch"), w.core("cedar"), w.edge("laptop")
		ctx, kept := w.t.Context(), junk(1, 1<<20)
		w.must(ash.CreateContainer(ctx, "/box", control.Policy{}, control.Owner{}), laptop.pin("/"))
		w.must(birch.write("/kept", kept), birch.write("/gone", junk(2, 1<<20)), birch.write("/box/copy", kept), birch.write("/box/gone", junk(3, 1<<20)))
		w.eventually(func() error { return stores(3<<20, w.computers...) })
		w.must(birch.remove("/gone"), birch.remove("/box/copy"), birch.remove("/box/gone"))
		birch.commit()
		w.must(ash.RemoveContainer(ctx, "/box"))
		w.converge(files{"kept": kept})

		if done := laptop.gc(); done.FreedBytes < 4*(2<<20) || len(done.HeldBackBy) > 0 {
			w.t.Errorf("%+v", done)
		}
		w.must(stores(1<<20, w.computers...))

		// One that is away holds back what it may need, is named, and catches up by itself.
		cedar.stop()
		w.must(birch.remove("/kept"))
		if done := birch.gc(); !slices.Equal(done.HeldBackBy, []string{"cedar"}) || done.Nodes[2].Up {
			w.t.Errorf("%+v", done)
		}
		w.must(stores(1<<20, ash), birch.warns("cedar"))
		cedar.start()
		w.settle()
		ash.gc()
		w.must(stores(0, w.computers...))
	})
}

func TestAChangeOfPolicyLeavesOnlyWhatIsOwed(t *testing.T) {
	simulate(t, func(w *world) {
		ash, birch, cedar := w.core("ash"), w.core("birch"), w.core("cedar")
		ctx, tree := w.t.Context(), files{"box/": "", "box/f": junk(1, 2<<20)}
		w.must(ash.CreateContainer(ctx, "/box", control.Policy{}, control.Owner{}), ash.write("/box/f", tree["box/f"]))
		for _, step := range []struct {
			to    control.Durability
			bytes int64
		}{{control.Durability{Erasure: "2+1"}, 1 << 20}, {control.Durability{}, 2 << 20}} {
			w.must(ash.AmendPolicy(ctx, "/box", control.Amendment{Durability: &step.to}))
			w.eventually(func() error {
				birch.gc()
				for _, c := range w.computers {
					if u := c.store.Usage(); (u.StoredBytes-u.CachedBytes)>>16 != step.bytes>>16 {
						return fmt.Errorf("%s has %+v", c.Name, u)
					}
				}
				return nil
			})
			ash.kill()
			w.show(tree, cedar)
			ash.start()
			w.settle()
		}
	})
}

func TestAFullDiskCanBeEmptied(t *testing.T) {
	simulate(t, func(w *world) {
		ash, tree := w.core("ash"), files{}
		ash.disk.SetCapacity(40 << 20) // of which users' data must leave 32 MiB
		for i := 0; ; i++ {
			name := fmt.Sprint("f", i)
			if err := ash.put(name, junk(i, 200<<10), writing{fsync: true}); errors.Is(err, syscall.ENOSPC) {
				w.must(ash.remove(name))
				break
			} else if must(w.t, err); i%2 == 0 {
				tree[name] = junk(i, 200<<10)
			} else {
				tree[name] = ""
			}
		}
		for name, content := range tree {
			if content == "" {
				w.must(ash.remove(name))
				delete(tree, name)
			}
		}
		ash.gc()
		tree["more"] = junk(-1, 2<<20)
		w.must(ash.put("more", tree["more"], writing{fsync: true}), ash.has(tree))
	})
}

func TestADiskThatAnotherProgramHasFilledCanBeEmptied(t *testing.T) {
	simulate(t, func(w *world) {
		ash, kept := w.core("ash", func(c *computer) { c.ballast = true }), junk(1, 3<<19)
		w.must(ash.write("kept", kept), ash.write("gone", junk(2, 1<<20)), ash.remove("gone"))
		ash.commit()
		space, err := ash.disk.Space()
		w.must(err)
		ash.disk.SetCapacity(space.TotalBytes - space.FreeBytes)
		ash.gc()
		w.must(stores(3<<19, ash), ash.has(files{"kept": kept}))
	})
}

func TestCollectionLeavesWhatIsBeingWritten(t *testing.T) {
	simulate(t, func(w *world) {
		ash, laptop := w.core("ash"), w.edge("laptop", withMode(control.Strong))
		ctx, tree := w.t.Context(), files{"ash": junk(1, 3<<20), "laptop": junk(2, 3<<20)}
		var handles []*volume.Handle
		for _, c := range w.computers {
			h, _, err := c.openFile(c.Name, volume.Access{Write: true, Truncate: true})
			w.must(err, h.WriteAt(ctx, []byte(tree[c.Name][:2<<20]), 0), h.WriteAt(ctx, []byte(tree[c.Name][2<<20:]), 2<<20))
			handles = append(handles, h)
		}
		tree["upload"] = junk(3, 3<<20)
		upload, err := ash.volume.Paths().NewDraft(ctx, "/upload")
		w.must(err, upload.Append(ctx, []byte(tree["upload"][:2<<20])), upload.Append(ctx, []byte(tree["upload"][2<<20:])))
		time.Sleep(time.Second)
		before := ash.store.Usage().Blobs
		ash.gc()
		if ash.gc(); before < 4 || ash.store.Usage().Blobs < before {
			w.t.Errorf("of %d blobs that had reached their holder, %d are left", before, ash.store.Usage().Blobs)
		}
		for _, h := range handles {
			w.must(h.Sync(ctx), h.Release(ctx))
		}
		_, err = ash.volume.Paths().Write(ctx, bypath.Write{Verb: bypath.Put, Path: "/upload", Draft: upload})
		laptop.stop()
		w.must(err, upload.Close(ctx), ash.has(tree))
	})
}

// A whole collection passes while a receipt is on its way to a writer that does not hear of it.
func TestContentIsSecuredAgainAfterACollection(t *testing.T) {
	for _, mode := range []control.Consistency{control.Strong, control.Eventual} {
		simulate(t, func(w *world) {
			ash, laptop := w.core("ash"), w.edge("laptop", withMode(mode))
			ctx, content := w.t.Context(), junk(1, 1000)
			w.must(laptop.write("f", ""))
			laptop.commit()
			w.setWideDelay(100 * time.Millisecond)
			state := func() (held, committed bool) {
				f, err := ash.forest.Resolve("/f")
				info, _, statErr := ash.store.Stat(chunk.Sum([]byte(content)))
				w.must(err, statErr)
				return info.Why&blobstore.Held != 0, f.Size > 0
			}
			var writing sync.WaitGroup
			defer writing.Wait()
			writing.Go(func() {
				if err := laptop.write("f", content); err != nil {
					w.t.Error(err)
				}
			})
			swept := false
			for began := time.Now(); time.Since(began) < patience; time.Sleep(time.Millisecond) {
				switch held, committed := state(); {
				case committed && held && swept:
					return
				case committed:
					w.t.Fatalf("%s: the write has committed; held: %v, swept: %v", mode, held, swept)
				case held && !swept:
					w.must(ash.blobs.Learn(1), ash.volume.BeginCollection(ctx, ident.Top, 1))
					_, err := ash.sweep(ctx, &collectpb.SweepRequest{Collection: 1})
					w.must(err)
					swept = true
				}
			}
			w.t.Errorf("%s: the write never committed", mode)
		})
	}
}

func TestANewContainerInheritsTheCollection(t *testing.T) {
	simulate(t, func(w *world) {
		ash := w.core("ash")
		ash.gc()
		w.must(ash.CreateContainer(w.t.Context(), "/box", control.Policy{}, control.Owner{}))
		if got := ash.infoOf(ident.Top + 1).Collection; got != 1 {
			w.t.Errorf("it would take receipts of collection %d", got)
		}
	})
}

func TestCollectionRunsByItselfAndThenRests(t *testing.T) {
	simulate(t, func(w *world) {
		ash, short := w.core("ash"), "1m"
		w.must(ash.AmendPolicy(w.t.Context(), "/", control.Amendment{Retention: &short}))
		w.must(ash.write("f", junk(1, 1<<20)), ash.write("f", junk(2, 1<<20)))
		time.Sleep(3*collectEvery + time.Minute)
		w.must(stores(1<<20, ash))
		number := ash.blobs.Collection()
		if time.Sleep(2 * collectEvery); ash.blobs.Collection() != number {
			w.t.Errorf("an idle node has gone from collection %d to %d", number, ash.blobs.Collection())
		}
	})
}

func TestNothingIsCollectedWhileAContainerIsOutOfReach(t *testing.T) {
	simulate(t, func(w *world) {
		for i, site := range []string{"near", "near", "near", "far", "far", "far"} {
			w.join(fmt.Sprint(site, i), false, []func(*computer){atSite(site)})
		}
		w.settle()
		ash, far := w.computers[0], w.computers[4:]
		ctx, content := w.t.Context(), junk(1, 1<<20)
		w.must(ash.MoveContainer(ctx, "/", control.Destination{Site: "near"}))
		w.must(ash.CreateContainer(ctx, "/box", control.Policy{Site: "far"}, control.Owner{}))
		w.must(ash.write("/gone", content), ash.remove("/gone"))
		w.converge(files{"box/": ""})
		w.eventually(func() error { return stores(1<<20, ash) })
		w.cut(far...)
		refuses := func(why string) {
			if _, err := ash.tryGC(); err == nil || !strings.Contains(err.Error(), why) {
				w.t.Errorf("gc says %v, and not %q", err, why)
			}
			w.must(stores(1<<20, ash))
		}
		refuses(`"/box" cannot`)
		_, err := ash.FailOver(ctx, "/box", "near", func(control.Progress) {})
		w.must(err)
		refuses(`"/box" is unstable`)
		if _, err := ash.expire(ctx, ident.Top, new(time.Duration), true); err == nil || !strings.Contains(err.Error(), "unstable") {
			w.t.Errorf("expiry in another container says %v", err)
		}

		w.heal()
		w.eventually(func() error {
			_, err := ash.tryGC()
			return errors.Join(err, stores(0, w.computers...))
		})
	})
}

// A snapshot keeps a version, but not the recipe that the version had when a reader opened it.
func TestAnOpenFileInASnapshotOutlivesItsRecipe(t *testing.T) {
	const page, pages = 4 << 10, 320
	simulate(t, func(w *world) {
		ash, ctx, want := w.core("ash"), w.t.Context(), []byte(junk(-1, pages*page))
		w.must(ash.write("db", string(want)))
		h, _, err := ash.openFile("db", volume.Access{Write: true})
		for i := range pages {
			copy(want[i*page:], junk(i, page-100))
			w.must(err, h.WriteAt(ctx, want[i*page:][:page-100], int64(i*page)))
		}
		w.must(h.Sync(ctx), h.Release(ctx))
		_, err = ash.CreateSnapshot(ctx, "/", "s")
		backup, _, openErr := ash.openFile(path.Join("/", meta.SnapshotsName, "s/db"), volume.Access{})
		w.must(err, openErr)

		time.Sleep(6 * time.Minute) // in which it is cut afresh
		ash.gc()
		ash.gc()
		got := make([]byte, len(want))
		if _, err := backup.ReadAt(ctx, got, 0); err != nil || string(got) != string(want) {
			w.t.Errorf("the snapshot has other bytes (%v)", err)
		}
		w.must(stores(pages*page, ash), backup.Release(ctx))
	})
}

// Reading a large file back can take longer than the time between two collections.
func TestAFillingDiskOvertakesAWriteOnlyOnce(t *testing.T) {
	simulate(t, func(w *world) {
		ash, laptop := w.core("ash"), w.edge("laptop", func(c *computer) { c.UploadBytesPerSecond = MinBytesPerSecond })
		ctx := w.t.Context()
		blobs, err := laptop.attachBlobs(ident.Top)
		w.must(err)
		// The second stands for a repeat, which a simulated disk would serve in no time.
		for seed, overtakes := range []bool{true, false} {
			draft := chunk.NewDraft(blobs, chunk.Recipe{})
			w.must(draft.WriteAt(ctx, []byte(junk(seed, 8*MinBytesPerSecond)), 0))
			recipe, err := draft.Recipe(ctx)
			w.must(err)
			var securing errgroup.Group
			securing.Go(func() error {
				_, err := blobs.Secure(ctx, []replication.Need{{Recipe: recipe}}, nil)
				return err
			})
			time.Sleep(time.Second)
			before := ash.blobs.Collection()
			_, err = ash.drive(ctx, &collectpb.CollectRequest{Pressed: true, Untidy: true})
			if began := ash.blobs.Collection() > before; began != overtakes || began != (err == nil) {
				w.t.Errorf("in attempt %d a collection began: %v (%v)", seed+1, began, err)
			}
			w.must(securing.Wait())
		}
	})
}
