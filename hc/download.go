package hc

import (
	"context"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// refetchTicks is the pause after a download that failed.
const refetchTicks = 5

var errBadSnapshot = errors.New("the snapshot is malformed, incomplete, or of another release")

// transfer is a group's part in the moving of snapshots. Members and followers
// alike fetch their own, one at a time, when told that the log will not do.
type transfer struct {
	source     ident.Node // whom we need one from; zero if none is needed
	started    bool
	generation uint64 // the highest ever used
	staged     *head  // it is all here, and waits for the group to be resumed
	notBefore  uint64

	keepLogUntil uint64 // for the sake of one that we are sending
}

func (g *Group) needSnapshot(source ident.Node) {
	if t := &g.transfer; t.source == 0 && g.host.now >= t.notBefore {
		t.source = source
		g.host.fetchBell.ring()
	}
}

// endTransfer gives up the generation that lost: the old one, or the new.
func (g *Group) endTransfer(unused uint64) {
	t := &g.transfer
	t.source, t.started, t.staged = 0, false, nil
	g.garbage.generations = append(g.garbage.generations, unused)
	g.ringUpkeep()
}

// download stores a snapshot under a generation of its own, while the group
// carries on with the present one.
type download struct {
	group    *Group
	source   ident.Node
	head     head
	pages    uint64
	complete bool
	diskErr  error
}

func (h *Host) nextDownload() *download {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, g := range h.groups {
		if t := &g.transfer; t.source != 0 && !t.started {
			t.started = true
			t.generation++
			return &download{group: g, source: t.source, head: head{generation: t.generation}}
		}
	}
	return nil
}

func (d *download) stage(data []byte) error {
	var p page
	if codec.Decode(data, p.fields) != nil || p.group != d.group.id || p.number != d.pages || d.complete ||
		d.pages > 0 && p.head.position != d.head.position {
		return errBadSnapshot
	}
	d.head.position, d.head.conf = p.head.position, p.head.conf
	d.pages, d.complete = d.pages+1, p.last

	var b kv.Batch
	w := kv.PrefixedWriter(&b, dataPrefix(d.group.id, d.head.generation))
	for _, x := range p.pairs {
		w.Put(x.key, x.value)
	}
	d.diskErr = d.group.host.state.Write(&b)
	return d.diskErr
}

// finish takes the outcome of the fetch, and has a whole snapshot installed if
// it is still news. Only a failure of this node's disk is an error.
func (d *download) finish(err error) error {
	g, h := d.group, d.group.host
	if err == nil {
		err = d.check()
	}
	if err == nil {
		// The long sync comes now, to keep the group's suspension short.
		d.diskErr = h.state.Sync()
	}
	if d.diskErr != nil {
		return fmt.Errorf("store a snapshot of consensus group %d: %w", g.id, d.diskErr)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil && g.node != nil && d.head.index > g.vote.commit {
		g.transfer.staged = &d.head
		g.suspend()
		return nil
	}
	g.endTransfer(d.head.generation)
	g.transfer.notBefore = h.now + refetchTicks
	if err != nil && !errors.Is(err, context.Canceled) && h.err == nil {
		h.complain(d.source, fmt.Errorf("its snapshot could not be fetched: %w", err))
		g.source.useless = g.source.useless || g.source.node == d.source
	}
	return nil
}

func (d *download) check() error {
	if !d.complete {
		return errBadSnapshot
	}
	if d.group.id == rootQuorum {
		var s cluster
		staged := kv.Prefixed(d.group.host.state, dataPrefix(rootQuorum, d.head.generation))
		if found, _ := load(staged, []byte(clusterKey), s.fields); !found {
			return errBadSnapshot
		}
	}
	return nil
}
