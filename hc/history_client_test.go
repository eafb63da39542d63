package hc

import (
	"errors"
	"iter"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// errKilled unwinds a client whose node has crashed.
var errKilled = errors.New("the client was killed")

// fsClient makes one call at a time, as a volume without leases would. It is a
// coroutine, which the world resumes once a step.
type fsClient struct {
	*fsNode
	id     int
	resume func() (struct{}, bool) // nil while it has no call
	kill   func()
	yield  func(struct{}) bool
	entry  int       // where its last call is in the history
	lastOp *queuedOp // of that call
	killed bool      // and that call may yet take effect
}

func (c *fsClient) calling() bool { return c.resume != nil || c.killed }

func (c *fsClient) begin(work func()) {
	c.lastOp = nil
	c.resume, c.kill = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if p := recover(); p != nil && p != any(errKilled) {
				panic(p)
			}
		}()
		c.yield = yield
		work()
	})
}

func (c *fsClient) await(done func() bool) {
	for !done() {
		if !c.yield(struct{}{}) {
			panic(errKilled)
		}
	}
}

// replica is good until the client next waits.
func (c *fsClient) replica(id GroupID) (tree meta.Tree) {
	c.await(func() (founded bool) {
		tree, founded = c.tree(id)
		return founded
	})
	return tree
}

// current is the replica after a barrier.
func (c *fsClient) current(id GroupID) meta.Tree {
	c.replica(id)
	g := c.host.Group(id)
	round, generation := g.startBarrier(), g.generation
	c.await(func() bool { return g.reads.covered >= round })
	c.run.counts["reads that raced a move"] += one(g.generation != generation)
	return c.replica(id)
}

func (c *fsClient) submit(id GroupID, change meta.Change) error {
	c.replica(id)
	c.lastOp = c.enqueue(id, change)
	c.await(func() bool { return c.lastOp.applied })
	return c.lastOp.err
}

// perform makes a call, and starts it again for as long as it meets doubts. A
// write also needs the version of its file.
func (c *fsClient) perform(call fsCall, base meta.OpID) (r fsResult) {
	id, dir, name := call.name.container(), call.name.dir(), call.name.base()
	rename := meta.Rename{FromDir: dir, FromName: name, ToDir: call.to.dir(), ToName: call.to.base(), Mode: call.mode}
	for {
		switch call.verb {
		case fsStat:
			r.files[0], _, r.err = statIn(c.current(id), call.name)
		case fsList:
			r.files, r.err = listIn(c.current(id), dir)
		case fsCreate:
			c.replica(id)
			call.file.ino = c.nextIno(id) // at each try, since numbers must rise with the ops
			c.run.history[c.entry].Input = call
			r.err = c.submit(id, &meta.Create{Dir: dir, Name: name, Ino: call.file.ino, Mode: meta.TypeRegular | 0o644})
		case fsRemove:
			r.err = c.submit(id, &meta.Remove{Dir: dir, Name: name})
		case fsWrite:
			r.err = c.submit(id, &meta.Write{Ino: call.file.ino, Base: base, Recipe: c.hole(call.size)})
			if errors.Is(r.err, meta.ErrElsewhere) {
				r.err = meta.ErrMovedOn
			}
		case fsRename:
			if call.to.container() == id {
				r.err = c.submit(id, &rename)
			} else if r.err = c.transfer(rename); errors.Is(r.err, meta.ErrMovedOn) {
				continue
			}
		}
		if !errors.Is(r.err, meta.ErrInDoubt) {
			return r
		}
		c.resolve(id)
	}
}

func (c *fsClient) hole(size int64) chunk.Recipe {
	t, draft := c.world.t, chunk.NewDraft(nil, chunk.Recipe{})
	check(t, draft.Truncate(t.Context(), size))
	recipe, err := draft.Recipe(t.Context())
	check(t, err)
	return recipe
}

// transfer renames between containers. ErrMovedOn means that it was aborted, and
// ErrInDoubt that the source has doubts.
func (c *fsClient) transfer(rename meta.Rename) error {
	w, began := c.world, c.world.now
	err := c.tryTransfer(rename)
	if errors.Is(err, meta.ErrMovedOn) || errors.Is(err, meta.ErrInDoubt) {
		// Two renames that cross abort each other, for as long as they keep in step.
		retryAt := w.now + w.rng.IntN(1+min(2*(w.now-began), 2*resendSteps))
		c.await(func() bool { return w.now >= retryAt })
	}
	return err
}

func (c *fsClient) tryTransfer(rename meta.Rename) error {
	from, to := rename.FromDir.Container(), rename.ToDir.Container()
	prepare, err := c.current(from).Prepare(rename, nil)
	if err != nil {
		return err
	}
	if err := c.submit(to, prepare); errors.Is(err, meta.ErrInDoubt) {
		c.resolve(to)
		return meta.ErrMovedOn
	} else if err != nil {
		return err
	}
	open, id := c.transfers(to), meta.OpID{Origin: c.ID, Seq: c.lastOp.Seq}
	i := slices.IndexFunc(open, func(tr meta.Transfer) bool { return tr.ID.Op == id })
	if i < 0 {
		return meta.ErrMovedOn
	}
	err = c.submit(from, open[i].Depart())
	c.finish(open[i], 0)
	c.run.counts["renames between containers"] += one(err == nil)
	return err
}

func (c *fsClient) transfers(id GroupID) []meta.Transfer {
	open, err := c.replica(id).Transfers()
	check(c.world.t, err)
	return open
}

// resolve ends the doubts of a container. It is not always patient with their owners.
func (c *fsClient) resolve(id GroupID) {
	for _, tr := range c.transfers(id) {
		c.finish(tr, c.world.rng.IntN(2*resendSteps))
		c.run.counts["doubts that a bystander met"] += one(tr.ID.Op.Origin != c.ID)
	}
}

// finish carries out the source's decision, and aborts if none comes.
func (c *fsClient) finish(tr meta.Transfer, patienceSteps int) {
	w := c.world
	abortAt, finishAt := w.now+patienceSteps, w.now
	c.await(func() bool {
		finished, err := c.replica(tr.ID.To).Finished(tr.ID)
		check(w.t, err)
		verdict, err := c.replica(tr.Source()).Verdict(tr)
		check(w.t, err)
		switch {
		case finished:
		case verdict != nil && w.now >= finishAt:
			finishAt = w.now + resendSteps
			c.propose(tr.ID.To, meta.Command{Notice: verdict})
		case verdict == nil && w.now >= abortAt:
			abortAt = w.now + resendSteps
			c.run.counts["aborts sent"]++
			c.propose(tr.Source(), meta.Command{Notice: tr.Abort()})
		}
		return finished
	})
}

func statIn(tree meta.Tree, name fsName) (fsFile, meta.OpID, error) {
	e, err := tree.Lookup(name.dir(), name.base())
	if errors.Is(err, meta.ErrNotFound) {
		return fsFile{}, meta.OpID{}, nil
	} else if err != nil {
		return fsFile{}, meta.OpID{}, err
	}
	return fileIn(tree, e.Ino)
}

func fileIn(tree meta.Tree, ino meta.Ino) (fsFile, meta.OpID, error) {
	n, err := tree.Inode(ino)
	if err == nil {
		err = n.Settled()
	}
	return fsFile{n.Ino, n.Size, n.Hops}, n.Version, err
}

func listIn(tree meta.Tree, dir meta.Ino) (files [namesPerDir]fsFile, err error) {
	if _, _, err := fileIn(tree, dir); err != nil {
		return files, err
	}
	entries, err := tree.List(dir, 0, 2*namesPerDir)
	for _, e := range entries {
		if err == nil && !e.IsGraft() {
			files[e.Name[0]-'a'], _, err = fileIn(tree, e.Ino)
		}
	}
	return files, err
}
