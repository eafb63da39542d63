package pool

import (
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	maxShipmentOps   = 512
	maxShipmentBytes = 128 << 10
	// receiptLife is how long blobs count as secured. A failover, or the removal of a
	// node, can take their holders away, and takes longer.
	receiptLife = 5 * time.Second
)

// shipment is consecutive ops of one origin, which go in one command. Only the first
// builds on ops of others that had not committed when it was loaded.
type shipment struct {
	entries    []Entry
	bytes      int
	attempt    *attempt  // nil until it is first secured
	proposedAt time.Time // zero unless it is on its way to the log
	proposedIn uint64    // the collection, after which the log turns it back
}

// attempt is a call of Secure.
type attempt struct {
	cancel context.CancelFunc
	done   chan struct{}

	// These are set once it is done.
	receipt replication.Receipt
	err     error
	at      time.Time
}

func (s *shipment) first() *Entry   { return &s.entries[0] }
func (s *shipment) through() uint64 { return s.entries[len(s.entries)-1].Op.Seq }
func (s *shipment) proposed() bool  { return !s.proposedAt.IsZero() }

func (s *shipment) add(e *Entry) { s.entries, s.bytes = append(s.entries, *e), s.bytes+e.size }

func (s *shipment) takes(e *Entry) bool {
	return s.attempt == nil && e.Op.Seq == s.through()+1 && len(s.entries) < maxShipmentOps && s.bytes+e.size <= maxShipmentBytes
}

// expired reports whether the blobs were secured too long ago, or before a collection.
func (s *shipment) expired(now time.Time, collection uint64) bool {
	a := s.attempt
	return wait.Closed(a.done) && len(a.receipt.Holders) > 0 && (now.Sub(a.at) > receiptLife || a.receipt.Collection < collection)
}

// expire has blobs that are secured by now secured again.
func (s *shipment) expire() {
	if s.attempt != nil && wait.Closed(s.attempt.done) {
		s.attempt.at = time.Time{}
	}
}

func (s *shipment) cancel() {
	if s.attempt != nil {
		s.attempt.cancel()
	}
}

// halves returns two shipments, not yet secured, with the ops of one.
func (s *shipment) halves() []*shipment {
	halves := []*shipment{{}, {}}
	for i := range s.entries {
		halves[2*i/len(s.entries)].add(&s.entries[i])
	}
	return halves
}

// secure starts to make a shipment's blobs durable on a majority.
func (c *carrier) secure(ctx context.Context, s *shipment) {
	var needs []replication.Need
	for _, e := range s.entries {
		if need, ok := e.Need(); ok {
			needs = append(needs, need)
		}
	}
	a := &attempt{cancel: func() {}, done: make(chan struct{})}
	if s.attempt = a; len(needs) == 0 {
		close(a.done)
		return
	}
	ctx, a.cancel = context.WithCancel(ctx)
	c.securing.Go(func() {
		defer a.cancel()
		a.receipt, a.err = c.p.cfg.Blobs.Secure(ctx, needs, c.p.cfg.Progress)
		a.at = time.Now()
		close(a.done)
		c.p.loadable.Ring()
	})
}

// command returns a shipment that is secured, less the ops up to one.
func (s *shipment) command(after uint64) meta.Command {
	cmd := meta.Command{Origin: s.first().Origin, Holders: s.attempt.receipt.Holders}
	for _, e := range s.entries[slices.IndexFunc(s.entries, func(e Entry) bool { return e.Op.Seq > after }):] {
		cmd.Ops = append(cmd.Ops, e.Op)
	}
	return cmd
}
