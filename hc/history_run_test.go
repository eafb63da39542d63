package hc

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// fsRun is a world whose containers hold files, and the history of its clients' calls.
type fsRun struct {
	*world
	mounts  []*fsNode
	clients []*fsClient
	clock   int64 // orders the calls and returns of one step too
	history []porcupine.Operation
	counts  map[string]int
}

// newFSRun grows a world to six core nodes and an edge at three sites, with the
// containers /, /2 and /2/3. Some nodes get two clients, which share its outboxes.
func newFSRun(w *world) *fsRun {
	r := &fsRun{world: w, counts: map[string]int{}}
	w.logBytes = 1 << 10 // so that an absence needs a snapshot
	w.nodes[0].host.logBytes = w.logBytes
	if w.chance(0.7) {
		w.manageByHand()
	}
	w.atSites("aabbccc", 100*time.Millisecond)
	w.grow(5, 1)
	for range fsContainers - 1 {
		w.create()
	}
	w.settle()
	for _, n := range w.nodes {
		m := &fsNode{simNode: n, run: r}
		m.mount()
		r.mounts = append(r.mounts, m)
	}
	for id := range 9 {
		r.clients = append(r.clients, &fsClient{fsNode: r.mounts[3*id%len(r.mounts)], id: id})
	}

	c := r.clients[0]
	for id := ident.Top; id <= fsContainers; id++ {
		charter := meta.Charter{Container: id, Mode: 0o755}
		if id != ident.Top {
			charter.Dir, charter.Name = meta.TopOf(id-1), fmt.Sprint(id)
		}
		w.until("a container has its top directory", func() bool {
			if w.now%resendSteps == 0 {
				c.host.Group(id).Propose(charter.Genesis(time.Unix(0, 0)))
			}
			_, founded := c.tree(id)
			return founded
		})
		if id != ident.Top {
			c.begin(func() { check(w.t, c.submit(charter.Parent(), charter.Graft())) })
			r.quiesce()
		}
	}
	return r
}

// call has a client begin a call of its own choice.
func (r *fsRun) call(c *fsClient) {
	names := len(fsState{})
	verbs := []fsVerb{fsStat, fsStat, fsList, fsList, fsCreate, fsCreate, fsCreate, fsRemove, fsRename, fsRename, fsWrite, fsWrite}
	call := fsCall{verb: verbs[r.rng.IntN(len(verbs))], name: fsName(r.rng.IntN(names))}
	id := call.name.container()
	var base meta.OpID
	switch call.verb {
	case fsRename:
		call.to = (call.name + 1 + fsName(r.rng.IntN(names-1))) % fsName(names)
		call.mode = []meta.RenameMode{meta.Replace, meta.Replace, meta.NoReplace}[r.rng.IntN(3)]
	case fsWrite: // on whatever this node has, however old
		tree, founded := c.tree(id)
		if !founded {
			return
		}
		var err error
		if call.file, base, err = statIn(tree, call.name); err != nil || call.file.ino == 0 {
			return
		}
		call.size = r.clock
	}
	r.record(c, call, base)
}

func (r *fsRun) record(c *fsClient, call fsCall, base meta.OpID) {
	c.entry = len(r.history)
	r.history = append(r.history, porcupine.Operation{
		ClientId: c.id, Input: call, Call: r.tick(), Output: fsResult{pending: true}, Return: math.MaxInt64,
	})
	c.begin(func() {
		result := c.perform(call, base)
		r.history[c.entry].Output, r.history[c.entry].Return = result, r.tick()
		r.counts["calls"]++
		r.counts["calls at the edge"] += one(c.Edge)
		r.counts[string(call.verb)] += one(result.err == nil)
	})
}

func (r *fsRun) tick() int64 {
	r.clock++
	return r.clock
}

// attend lets outboxes and clients see what the world's last step has brought.
func (r *fsRun) attend() {
	for _, m := range r.mounts {
		for id := ident.Top; id <= fsContainers && m.host != nil; id++ {
			m.tend(id)
		}
	}
	for _, c := range r.clients {
		if c.resume != nil && c.host == nil {
			c.kill()
			c.resume, c.killed = nil, true
			r.counts["calls left pending"]++
		} else if c.resume != nil {
			if _, more := c.resume(); !more {
				c.resume = nil
			}
		}
		// A pending call never gets a result, but once its last op has left the outbox
		// it has taken effect or never will. To say so is stricter, and keeps the search small.
		if c.killed && (c.lastOp == nil || c.lastOp.applied) {
			c.killed, r.history[c.entry].Return = false, r.tick()
		}
	}
}

func (r *fsRun) quiesce() {
	r.t.Helper()
	r.until("all calls have ended", func() bool {
		r.attend()
		return !slices.ContainsFunc(r.clients, (*fsClient).calling)
	})
}

// close ends the coroutines, which a failure may have left waiting.
func (r *fsRun) close() {
	for _, c := range r.clients {
		if c.resume != nil {
			c.kill()
		}
	}
}

// heal ends all faults and has every node read everything, which also resolves
// the doubts that are left. Then all must have the same state.
func (r *fsRun) heal() {
	r.lossRate, r.stallRate = 0, 0
	clear(r.cut)
	for _, n := range r.mounts {
		if n.stalled, n.fuse = false, 0; n.host == nil {
			n.restart()
		}
		n.slow(nil)
	}
	r.quiesce()
	for id := ident.Top; id <= fsContainers; id++ {
		for _, c := range r.clients {
			r.record(c, fsCall{verb: fsList, name: firstNameIn(id)}, meta.OpID{})
		}
		r.quiesce()
	}
	r.checkConverged()
	for id := ident.Top; id <= fsContainers; id++ {
		if open := r.clients[0].transfers(id); len(open) > 0 {
			r.violation("container %d is left in doubt: %+v", id, open)
		}
	}
}
