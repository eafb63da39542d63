package node

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

var (
	raceSeeds = flag.Uint64("raceseeds", 1, "how many seeds TestCollectionsRacedWithEverything runs")
	raceSteps = flag.Int("racesteps", 20, "how many steps each takes")
)

// TestCollectionsRacedWithEverything collects without pause, and keeps no history, while
// nodes write the same few pieces of content again and again, rename between containers,
// keep files open, take snapshots, change policies, go offline, crash and lose their index.
// In the end every file, open file and snapshot must read as it should, and every recipe
// must have all its blobs. Once all of them are given up, no blob may be left.
func TestCollectionsRacedWithEverything(t *testing.T) {
	for seed := *firstChaosSeed; seed < *firstChaosSeed+*raceSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(w *world) {
				r := &race{chaos: chaos{world: w, rng: rand.New(rand.NewPCG(seed, 7))}, snapshots: map[string]files{}}
				defer r.tellIfFailed()
				r.populate()
				defer r.stopCollecting()
				for range *raceSteps {
					r.step()
					r.checkDrafts()
				}
				r.note("the end")
				r.recover()
				r.judge()
				r.empty()
			})
		})
	}
}

type race struct {
	chaos
	dirs      []string
	made      []*possession
	snapshots map[string]files // by the path at which each is browsed

	collector *ClusterNode
	stop      func()
}

// possession is a file that one node changes, so that its content is known.
type possession struct {
	owner   *computer
	name    string
	content string
	// doubtful says that a call has failed, so that the file is left alone.
	doubtful bool
	deleted  bool
	// handle reads a file that is deleted, or else has yet to publish next.
	handle *volume.Handle
	next   string
}

func (r *race) populate() {
	r.timeout, r.dirs = 2*time.Second, []string{"/", "/one", "/coded"}
	r.join("strong", false, nil)
	r.join("eventual", false, []func(*computer){withMode(control.Eventual)})
	r.join("third", false, nil)
	r.join("edge", true, nil)
	r.settle()
	first, ctx := r.computers[0], r.t.Context()
	r.must(first.CreateContainer(ctx, "/one", control.Policy{}, control.Owner{}))
	r.must(first.CreateContainer(ctx, "/coded", control.Policy{Durability: control.Durability{Erasure: "2+1"}}, control.Owner{}))
	r.settle()
	if r.rng.IntN(2) == 0 {
		r.must(r.computers[3].pin("/"))
	}
}

// collectOn keeps a node collecting, until another is to.
func (r *race) collectOn(m *computer) {
	r.stopCollecting()
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	n := m.ClusterNode
	r.collector, r.stop = n, func() { cancel(); running.Wait() }
	running.Go(func() {
		for wait.For(ctx, 100*time.Millisecond) == nil {
			_, _ = n.drive(ctx, &collectpb.CollectRequest{ByCommand: true, KeepNanos: new(int64)})
		}
	})
}

func (r *race) stopCollecting() {
	if r.collector != nil {
		r.stop()
		r.collector = nil
	}
}

func (r *race) step() {
	time.Sleep(pick(r.rng, 0, 5*time.Millisecond, 30*time.Millisecond, 200*time.Millisecond, time.Second))
	m := pick(r.rng, r.computers...)
	switch roll := r.rng.IntN(100); {
	case m.Node == nil:
		if r.note("%s starts", m.Name); roll < 30 {
			r.note("without its index")
			r.must(kv.Destroy(m.disk, indexDir))
		}
		m.start()
	case r.collector == nil && !m.edge:
		r.collectOn(m)
	case roll < 3, roll < 12 && m.edge:
		r.note("%s is cut off", m.Name)
		r.cut(m)
	case roll < 20:
		r.note("all heals")
		r.heal()
	case roll < 24:
		r.crash(m)
	case roll < 27 && !m.edge:
		r.snapshot(m)
	case roll < 33 && !m.edge:
		r.convert(m)
	default:
		r.work(m)
	}
}

// checkDrafts looks for what a copy on another node would hide in the end.
func (r *race) checkDrafts() {
	for _, m := range r.running() {
		r.must(m.volume.Uncommitted(r.t.Context(), func(work replication.Work) error {
			for _, blob := range work.Loose {
				if _, found, err := m.store.Stat(blob); !found {
					return errors.Join(err, fmt.Errorf("%s has lost blob %s of a draft", m.Name, blob))
				}
			}
			return nil
		}))
	}
}

func (r *race) crash(m *computer) {
	power := r.rng.IntN(2) == 0
	if r.note("%s dies; loses power: %v", m.Name, power); power {
		time.Sleep(time.Second) // which is what that may take
	}
	if m.ClusterNode == r.collector {
		r.stopCollecting()
	}
	for _, p := range r.made {
		if p.owner == m && p.handle != nil {
			if p.handle = nil; !p.deleted {
				p.doubtful = true
			}
		}
	}
	if power {
		m.losePower(r.rng)
	} else {
		m.kill()
	}
}

// convert leaves nodes with copies that they do not owe, and has them owe others again.
func (r *race) convert(m *computer) {
	dir, alone := pick(r.rng, r.dirs...), control.Durability{Copies: 1, At: pick(r.rng, r.computers[:3]...).Site}
	to := pick(r.rng, alone, alone, control.Durability{}, control.Durability{Copies: 2}, control.Durability{Erasure: "2+1"})
	r.note("%s gives %s the policy %+v: %v", m.Name, dir, to, m.AmendPolicy(r.t.Context(), dir, control.Amendment{Durability: &to}))
}

func (r *race) snapshot(m *computer) {
	dir, name := pick(r.rng, r.dirs[1:]...), fmt.Sprint("s", len(r.steps))
	_, err := m.CreateSnapshot(r.t.Context(), dir, name)
	if at := path.Join(dir, meta.SnapshotsName, name); err == nil {
		if tree, err := m.filesIn(at); err == nil {
			r.snapshots[at] = tree
		}
	}
	r.note("%s takes the snapshot %s of %s: %v", m.Name, name, dir, err)
}

func (c *computer) filesIn(dir string) (files, error) {
	top, err := c.lookup(dir)
	if err != nil {
		return nil, err
	}
	found := files{}
	return found, c.walk(dir, top.Ino, func(name string, _ meta.Ino, _ meta.Entry) (err error) {
		found[name], err = c.read(name)
		return err
	})
}

// edit writes one of a few patterns: a small blob, one that is coded, a stream that reaches
// its holders before it is closed, or pieces enough for the recipe to be a tree.
func (r *race) edit(h *volume.Handle, was string) (_ string, err error) {
	content, seed := []byte(was), pick(r.rng, 0, 1, 2, 100*len(r.steps))
	write := func(at int, data string) {
		content = append(content, make([]byte, max(at+len(data)-len(content), 0))...)
		copy(content[at:], data)
		err = errors.Join(err, h.WriteAt(r.t.Context(), []byte(data), int64(at)))
	}
	switch r.rng.IntN(8) {
	case 0, 1, 2:
		write(len(was), junk(seed, 1000))
	case 3, 4:
		write(0, junk(seed, 70<<10))
	case 5:
		write(len(was), junk(pick(r.rng, 0, len(r.steps)), 1<<20))
		write(len(content), "end")
	default:
		for i := range 20 {
			write(200*i, junk(seed+i, 100))
		}
	}
	return string(content), err
}

func (r *race) work(m *computer) {
	ctx := r.t.Context()
	own := slices.DeleteFunc(slices.Clone(r.made), func(p *possession) bool { return p.owner != m || p.doubtful || p.deleted && p.handle == nil })
	p, roll := &possession{owner: m, name: path.Join(pick(r.rng, r.dirs...), fmt.Sprint("f", len(r.made), "-"))}, 0
	if len(own) > r.rng.IntN(3) {
		p, roll = pick(r.rng, own...), r.rng.IntN(10)
	} else {
		r.made = append(r.made, p)
	}
	var err error
	switch {
	case p.deleted:
		if r.readOpen(p) == nil {
			r.note("%s closes the deleted %s: %v", m.Name, p.name, p.handle.Release(ctx))
			p.handle = nil
		}
	case p.handle != nil:
		err = r.close(p)
	case roll < 6:
		access, was := volume.Access{Write: true, Truncate: r.rng.IntN(3) == 0}, p.content
		if access.Truncate {
			was = ""
		}
		if p.handle, _, err = m.openFile(p.name, access); err == nil {
			p.next, err = r.edit(p.handle, was)
			r.note("%s takes %s from %d bytes to %d: %v", m.Name, p.name, len(was), len(p.next), err)
		}
		if p.handle != nil && (err != nil || r.rng.IntN(4) > 0) {
			err = errors.Join(err, r.close(p))
		}
	case roll < 8:
		to := path.Join(pick(r.rng, r.dirs...), path.Base(p.name))
		err, p.name = m.rename(p.name, to, 0), to
		r.note("%s moves it to %s: %v", m.Name, to, err)
	default:
		if roll == 8 {
			p.handle, _, _ = m.openFile(p.name, volume.Access{})
		}
		err, p.deleted = m.remove(p.name), true
		r.note("%s deletes %s, with the handle %p: %v", m.Name, p.name, p.handle, err)
	}
	if err != nil {
		p.doubtful = true
	}
}

func (r *race) close(p *possession) error {
	err := errors.Join(p.handle.Flush(r.t.Context()), p.handle.Release(r.t.Context()))
	if p.handle = nil; err == nil {
		p.content = p.next
	}
	r.note("%s closes %s: %v", p.owner.Name, p.name, err)
	return err
}

func (r *race) readOpen(p *possession) error {
	data := make([]byte, len(p.content)+1)
	n, err := p.handle.ReadAt(r.t.Context(), data, 0)
	if err == nil && string(data[:n]) != p.content {
		r.t.Errorf("%s reads %d bytes of the deleted %s, which are not its %d", p.owner.Name, n, p.name, len(p.content))
	}
	return err
}

// recover brings all back, and commits their work across some more collections.
func (r *race) recover() {
	r.heal()
	for _, m := range r.computers {
		if m.Node == nil {
			m.start()
		}
	}
	r.settle()
	r.stopCollecting()
	r.eventually(func() error { return r.computers[0].gcWell() })
	for _, p := range r.made {
		if p.handle != nil && !p.deleted && r.close(p) != nil {
			p.doubtful = true
		}
	}
	for _, m := range r.computers {
		m.commit()
	}
	r.eventually(func() error { return r.computers[0].gcWell() })
}

func (c *computer) gcWell() error {
	done, err := c.tryGC()
	if err == nil && len(done.Failures) > 0 {
		err = errors.New(strings.Join(done.Failures, "; "))
	}
	return err
}

func (r *race) judge() {
	first := r.computers[0]
	var tree files
	r.eventually(func() (err error) {
		tree, err = first.files()
		return err
	})
	for _, p := range r.made {
		// A write that failed may have been made in part, but what is there has been read.
		found := p.deleted || p.doubtful && p.content == ""
		for name, content := range tree {
			found = found || strings.HasPrefix(path.Base(name), path.Base(p.name)) && (content == p.content || p.doubtful)
		}
		if !found {
			r.t.Errorf("%s has lost its %d bytes: it has %d", p.name, len(p.content), len(tree[p.name[1:]]))
		}
		if p.handle != nil {
			r.eventually(func() error { return r.readOpen(p) })
			r.must(p.handle.Release(r.t.Context()))
		}
	}
	for at, want := range r.snapshots {
		got, err := first.filesIn(at)
		if r.must(err); got.String() != want.String() {
			r.t.Errorf("%s has%v\nand had%v", at, got, want)
		}
	}
	r.eventually(r.everyDebtIsPaid)
}

// everyDebtIsPaid checks that each node holds all that it owes of every recipe.
func (r *race) everyDebtIsPaid() error {
	first := r.computers[0]
	for _, id := range first.forest.Containers() {
		blobs, _ := first.attached.Load(id)
		tree, release := first.forest.Find(id).Hold()
		defer release()
		err := tree.Contents(func(c meta.Content) error {
			return c.Recipe.Parts(r.t.Context(), blobs.(chunk.Getter), chunk.Recipe{}, func(err error) error { return err }, func(e chunk.Extent) error {
				for _, m := range r.computers {
					form, owed := first.members(id).Owed(m.id, e.Blob, e.BlobBytes())
					if info, _, err := m.store.Stat(form.Name(e.Blob)); err != nil || owed && info.Why&blobstore.Held == 0 {
						return fmt.Errorf("%s does not hold %v of blob %s, for version %s in container %d: %w", m.Name, form, e.Blob, c.Version, id, err)
					}
				}
				return nil
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// empty gives everything up, and waits for the last blob to go.
func (r *race) empty() {
	first, ctx := r.computers[0], r.t.Context()
	r.eventually(func() error {
		tree, err := first.files()
		for name := range tree {
			if !strings.HasSuffix(name, "/") {
				err = errors.Join(err, first.remove(name))
			}
		}
		snapshots, listErr := first.Snapshots(ctx, "")
		for _, s := range snapshots {
			err = errors.Join(err, first.RemoveSnapshot(ctx, string(s.Container), s.Name))
		}
		done, gcErr := first.tryGC()
		for _, m := range r.computers {
			if u := m.store.Usage(); u.Blobs > 0 {
				return errors.Join(err, listErr, gcErr, fmt.Errorf("%s is left with %+v after %+v", m.Name, u, done))
			}
		}
		return nil
	})
}
