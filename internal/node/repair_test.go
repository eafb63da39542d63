package node

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
)

// incompressible returns content that shows in a pack as it is.
func incompressible(seed string, bytes int) string {
	data := make([]byte, bytes)
	_, _ = rand.NewChaCha8(chunk.Sum([]byte(seed))).Read(data)
	return string(data)
}

// vault is three sites that keep some files under a policy, and no cache of them.
type vault struct {
	*world
	a, b, c *computer
	files   files
}

const oddName = "/box/odd\xff\n"

func underEachPolicy(t *testing.T, test func(v vault)) {
	for name, durability := range map[string]control.Durability{"copies": {}, "2+1": {Erasure: "2+1"}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				v := vault{world: w, a: w.core("a"), b: w.core("b"), c: w.core("c")}
				w.must(v.a.CreateContainer(w.t.Context(), "/box", control.Policy{Durability: durability}, control.Owner{}))
				v.files = files{"box/dir/": "", "box/dir/small": incompressible("small", 900), oddName[1:]: incompressible("odd", 100<<10)}
				writer := w.edge("writer")
				w.must(writer.plant(v.files))
				v.files["box/"] = ""
				writer.commit()
				w.settle()
				writer.stop()
				time.Sleep(10 * time.Second) // for the followers to save their places
				test(v)
			})
		})
	}
}

// rot flips a bit in what a computer has of some content.
func (c *computer) rot(content string) {
	c.w.t.Helper()
	names, err := c.disk.List(packsDir)
	c.w.must(err)
	for _, name := range slices.Backward(names) {
		pack, err := disk.ReadFile(c.disk, packsDir+"/"+name)
		c.w.must(err)
		for from := 0; from+64 <= len(content); from += 4096 {
			if at := bytes.LastIndex(pack, []byte(content[from:from+64])); at >= 0 {
				f, err := c.disk.Open(packsDir + "/" + name)
				c.w.must(err)
				_, err = f.WriteAt([]byte{^pack[at]}, int64(at))
				c.w.must(err, f.Sync(), f.Close())
				return
			}
		}
	}
	c.w.t.Fatalf("%s has none of that content", c.Name)
}

// wipe empties some directories of a computer that is down.
func (c *computer) wipe(dirs ...string) {
	for _, dir := range dirs {
		names, err := c.disk.List(dir)
		c.w.must(err)
		for _, name := range names {
			c.w.must(c.disk.Remove(dir + "/" + name))
		}
	}
}

// fsck returns a line for each finding and warning.
func (c *computer) fsck(path string) (lines []string) {
	c.w.t.Helper()
	sum, err := c.served.Check(c.w.t.Context(), path, func(control.Progress) {}, func(f control.Finding) {
		lines = append(lines, fmt.Sprintf("%s %s%s: %s", f.Kind, f.Path, map[bool]string{true: " (old)"}[f.Old], f.Detail))
	})
	c.w.must(err)
	if lines = append(lines, sum.Warnings...); sum.Sound != (lines == nil) || sum.Files == 0 {
		c.w.t.Fatalf("%q was summed up as %+v", lines, sum)
	}
	return lines
}

func (c *computer) wantFsck(path string, want ...string) {
	c.w.t.Helper()
	if got := c.fsck(path); !slices.Equal(got, want) {
		c.w.t.Fatalf("fsck on %s found %q, want %q", c.Name, got, want)
	}
}

func (c *computer) wantDeficits(want ...control.Deficit) {
	c.w.t.Helper()
	c.w.eventually(func() error {
		got := slices.DeleteFunc(c.status().BelowPolicy, func(d control.Deficit) bool { return d.Container == "/" })
		if len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
			return fmt.Errorf("%s says that %+v is below policy, want %+v", c.Name, got, want)
		}
		return nil
	})
}

func TestFsckFindsRotAndTheNodeMendsIt(t *testing.T) {
	underEachPolicy(t, func(v vault) {
		v.c.wantFsck("/")
		v.b.rot(v.files[oddName[1:]])
		v.c.wantFsck("/box/dir")
		v.c.wantFsck("/", "below_policy "+oddName+": damaged on b")
		v.settle()
		v.c.wantFsck(oddName)
		v.c.wantDeficits()
	})
}

func TestFsckTellsLostFromUnchecked(t *testing.T) {
	underEachPolicy(t, func(v vault) {
		content := v.files[oddName[1:]]
		v.c.stop()
		v.a.wantDeficits(control.Deficit{Container: "/box", Cause: control.NodeDown, Node: "c"})
		v.a.wantFsck("/", "what c keeps was not checked: it is down.")
		v.a.rot(content)
		v.b.rot(content)
		v.a.wantFsck("/", "unchecked "+oddName+": the nodes that answered cannot supply it; damaged on a, b", "what c keeps was not checked: it is down.")
		v.a.wantDeficits(control.Deficit{Container: "/box", Cause: control.Waiting, Node: "a"},
			control.Deficit{Container: "/box", Cause: control.Waiting, Node: "b"}, control.Deficit{Container: "/box", Cause: control.NodeDown, Node: "c"})
		if v.a.status().Settled {
			v.t.Fatal("the cluster has settled without some content")
		}

		v.c.wipe(packsDir)
		v.c.start()
		v.settle()
		v.a.wantFsck("/box", "lost "+oddName+": no node can supply it; damaged on a, b, c")
		if got := v.a.status().BelowPolicy; len(got) != 3 || got[0].Cause != control.ContentLost {
			v.t.Fatalf("status says %+v", got)
		}
		v.must(v.a.write(oddName, "afresh"))
		v.a.commit()
		v.a.wantFsck("/box", "lost "+oddName+" (old): no node can supply it; damaged on a, b, c")
	})
}

func TestTheScrubberFindsRotThatNobodyReads(t *testing.T) {
	underEachPolicy(t, func(v vault) {
		for _, c := range v.running() {
			c.stop()
		}
		v.a.rot(v.files[oddName[1:]])
		v.b.rot(v.files["box/dir/small"])
		time.Sleep(8 * 24 * time.Hour)
		for _, c := range []*computer{v.a, v.b, v.c} {
			c.start()
		}
		time.Sleep(20 * time.Second)
		v.settle()
		v.a.wantFsck("/")
	})
}

func TestANodeThatLosesItsBlobsOrItsIndexIsWholeOnceSettled(t *testing.T) {
	underEachPolicy(t, func(v vault) {
		for _, lost := range [][]string{{packsDir}, {indexDir}, {packsDir, indexDir}} {
			v.b.kill()
			v.b.wipe(lost...)
			v.b.start()
			v.settle()
			v.a.wantFsck("/")
		}
		v.a.stop()
		v.show(v.files, v.b)
	})
}

func TestALostSiteIsRebuiltOnItsReplacement(t *testing.T) {
	for _, site := range []string{"b", "elsewhere"} {
		t.Run(site, func(t *testing.T) {
			underEachPolicy(t, func(v vault) {
				v.b.kill()
				d := v.core("d", atSite(site))
				_, err := v.a.RemoveNode(v.t.Context(), "b", false, func(control.Progress) {})
				v.must(err)
				v.a.wantFsck("/")
				v.a.wantDeficits()
				v.a.stop()
				v.show(v.files, d)
			})
		})
	}
}

func TestARebuiltIndexKeepsPinsAndUnsentWork(t *testing.T) {
	simulate(t, func(w *world) {
		const bytes = 300 << 10
		core := w.core("core")
		laptop := w.edge("laptop", func(c *computer) { c.CacheBytes = 1 << 20 })
		peer := w.edge("peer")
		tree := files{"pinned": incompressible("pinned", bytes), "cached": incompressible("cached", bytes)}
		w.must(core.plant(tree))
		core.commit()
		// Both come as cache, and so that is what their records say.
		w.show(tree, laptop)
		w.must(laptop.pin("/pinned"))
		laptop.unplug()
		tree["copy"], tree["new"] = tree["cached"], incompressible("new", bytes)
		w.must(laptop.write("copy", tree["copy"]), laptop.write("new", tree["new"]))
		time.Sleep(10 * time.Second)
		laptop.stop()
		laptop.wipe(indexDir)
		laptop.CacheBytes = 1
		laptop.start()
		time.Sleep(10 * time.Second)
		w.must(laptop.has(tree))

		// A peer takes the work with its content, and commits it.
		w.cut(laptop, peer)
		w.net.change(func() { laptop.port.unplugged = false })
		w.eventually(func() error {
			_, err := peer.lookup("new")
			return err
		})
		laptop.unplug()
		w.heal(peer)
		w.show(tree, core)

		w.heal()
		laptop.commit()
		w.eventually(func() error {
			if s := laptop.status().Space; s.PinnedBytes < bytes || s.StoredBytes != s.PinnedBytes+s.CachedBytes {
				return fmt.Errorf("it keeps more or less than its pin: %+v", s)
			}
			return nil
		})
	})
}

func TestADamagedIndexIsRebuiltAtTheStart(t *testing.T) {
	simulate(t, func(w *world) {
		c, tree := w.core("only"), files{"f": incompressible("f", 900)}
		w.must(c.plant(tree))
		for _, suffix := range []string{"CURRENT", "MANIFEST", ".ldb"} {
			c.stop()
			c.start() // which turns the journal into a table
			c.stop()
			names, err := c.disk.List(indexDir)
			w.must(err)
			names = slices.DeleteFunc(names, func(name string) bool { return !strings.Contains(name, suffix) })
			if len(names) == 0 {
				w.must(errors.New("the index has no " + suffix))
			}
			for _, name := range names {
				data, err := disk.ReadFile(c.disk, indexDir+"/"+name)
				w.must(err)
				data[10] ^= 0xff
				w.must(disk.WriteFile(c.disk, indexDir+"/"+name, data))
			}
			c.start()
			w.must(c.has(tree))
			c.wantFsck("/")
		}
	})
}

func TestFsckFindsNothingBesideWritersAndCollections(t *testing.T) {
	underEachPolicy(t, func(v vault) {
		_, err := v.a.RemoveNode(v.t.Context(), "writer", true, func(control.Progress) {}) // or it holds expiry back
		v.must(err)
		done := make(chan error, 1)
		go func() {
			var err error
			for i := 0; i < 6 && err == nil; i++ {
				err = v.b.put(oddName, incompressible(fmt.Sprint(i), 70<<10), writing{truncate: true, fsync: true})
				if i%2 == 1 && err == nil {
					_, err = v.b.Collect(v.t.Context(), new(time.Duration))
				}
			}
			done <- err
		}()
		// This check has read the state, and asks for its blobs only when they have been swept.
		var first sync.Once
		sum, err := v.a.Check(v.t.Context(), "/box", func(control.Progress) {
			first.Do(func() {
				for {
					select {
					case err := <-done:
						v.must(err)
						return
					case <-time.After(200 * time.Millisecond):
						v.c.wantFsck("/box")
					}
				}
			})
		}, func(f control.Finding) { v.t.Errorf("it found %+v", f) })
		if v.must(err); !sum.Sound {
			v.t.Fatalf("it summed up as %+v", sum)
		}
		blob := chunk.Sum([]byte(v.files[oddName[1:]]))
		fragments, err := v.a.store.Forms(blob)
		if _, found, failure := v.a.store.Stat(blob); found || fragments != nil || err != nil || failure != nil {
			v.t.Fatalf("the first version has not been swept (errors %v, %v)", err, failure)
		}
	})
}
