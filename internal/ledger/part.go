package ledger

import (
	"context"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Part is one machine's side of the log. The commands of all parts commit in the order in
// which they were taken. One that was taken is lost only with the process, and may commit
// however late.
type Part struct {
	l       *Ledger
	tag     Tag
	machine Machine
	changed chan struct{} // guarded by the ledger
}

// Commit returns once the machine has advanced past a command. A snapshot may have skipped
// its Apply, so what came of it has to be read from the state. It may commit after ctx ends.
func (p *Part) Commit(ctx context.Context, command []byte) error {
	done, err := p.l.enqueue(p.tag, command, false)
	if err != nil {
		return err
	}
	return p.l.await(ctx, done)
}

// Attach is Commit that does not wait.
func (p *Part) Attach(command []byte) error {
	_, err := p.l.enqueue(p.tag, command, false)
	return err
}

// Read runs a function on the machine's keys. They are no older than any machine has been shown.
func (p *Part) Read(visit func(kv.Reader) error) error {
	state, err := p.state()
	if err != nil {
		return err
	}
	defer state.Release()
	return visit(state)
}

func (p *Part) state() (kv.Snapshot, error) {
	p.l.mu.Lock() // or its edition could be swept away first
	defer p.l.mu.Unlock()
	return p.l.cfg.State.SnapshotOf(p.l.head.prefix(p.tag))
}

// Changed returns a channel that is closed when the machine next advances.
func (p *Part) Changed() <-chan struct{} {
	p.l.mu.Lock()
	defer p.l.mu.Unlock()
	return p.changed
}

// The rest is what a volume asks of a log, and means what it does for an hc.Group.

// Propose is Commit that does not wait, for a caller that repeats itself until it sees the
// outcome. It adds no command that is queued already, and a full queue loses it.
func (p *Part) Propose(command []byte) {
	if _, err := p.l.enqueue(p.tag, command, true); err != nil {
		p.l.cfg.Logger.Debug("dropped a command", "bytes", len(command), "cause", err)
	}
}

// ProposePatiently is Propose, since no slot has the commands of two nodes.
func (p *Part) ProposePatiently(command []byte) { p.Propose(command) }

// Barrier is the ledger's, but fails only when ctx ends: to a volume, a ledger that has
// stopped is one more log that is out of reach.
func (p *Part) Barrier(ctx context.Context) error {
	if p.l.Barrier(ctx) == nil {
		return nil
	}
	<-ctx.Done()
	return ctx.Err()
}

// Refresh starts a barrier, and does not wait for it.
func (p *Part) Refresh() { p.l.ask() }

// Freshness says when the log's end was last seen, by a barrier, a poll or a commit.
func (p *Part) Freshness() hc.Freshness {
	s := p.l.Status()
	return hc.Freshness{Known: s.Checked, Age: s.Age}
}

// Progress counts the buckets as in reach unless the last request has failed.
func (p *Part) Progress() hc.Progress {
	s := p.l.Status()
	at := hc.Position{Index: s.Index}
	return hc.Progress{Group: ident.Top, Applied: at, Committed: at, Known: at, Connected: s.Err == nil}
}

// LeaderChanged is never closed: there is none.
func (*Part) LeaderChanged() <-chan struct{} { return nil }

// Removed is never closed.
func (*Part) Removed() <-chan struct{} { return nil }

// Orphans has none, since this log is never cut back.
func (*Part) Orphans(int) (commands [][]byte, through uint64, err error) { return nil, 0, nil }

// DropOrphans likewise has nothing to do.
func (*Part) DropOrphans(uint64) error { return nil }
