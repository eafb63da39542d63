package replication

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const (
	// maxInquiryBytes bounds what one request has a node read.
	maxInquiryBytes = 64 << 20
	// catchUpGrace is how long after a commit a holder that is well may still lack its blobs.
	catchUpGrace = maxLag + pushGrace
)

// sought is a blob, and what the nodes have said of it.
type sought struct {
	want
	of *subject // in an audit

	found   []Debt       // sound records, owed or not
	absent  []ident.Node // those who owe one, and have none
	rotten  []ident.Node // those whose record failed to read
	unheard []ident.Node // those who owe one, and did not answer
}

// spare returns how many more records could be lost, if the worst were chosen. It is
// negative if those that were found do not yield the blob.
func spare(found []Debt) int {
	losses := 0 // that it takes
	fragments := map[erasure.Form]bool{}
	counts := map[erasure.Code]int{}
	for _, d := range found {
		if d.Form.IsWhole() {
			losses++
		} else if !fragments[d.Form] {
			fragments[d.Form] = true
			if counts[d.Form.Code]++; counts[d.Form.Code] >= int(d.Form.Data) {
				losses++
			}
		}
	}
	return losses - 1
}

func (b *sought) readable() bool { return spare(b.found) >= 0 }

// short reports whether a node that answered lacks what it owes.
func (b *sought) short() bool { return len(b.absent)+len(b.rotten) > 0 }

// batch is blobs of one container that one request can name.
type batch struct {
	blobs []*sought
	bytes int64
}

func (b *batch) add(blob *sought) (full bool) {
	b.blobs, b.bytes = append(b.blobs, blob), b.bytes+blob.size
	return len(b.blobs) == maxRequestHashes || b.bytes >= maxInquiryBytes
}

func (b *batch) take() []*sought {
	blobs := b.blobs
	*b = batch{}
	return blobs
}

func those(blobs []*sought, that func(*sought) bool) []*sought {
	return slices.DeleteFunc(slices.Clone(blobs), func(b *sought) bool { return !that(b) })
}

// inquiry asks nodes what they have of blobs. One that fails to answer is not asked again.
type inquiry struct {
	s     *Service
	depth blobpb.Depth
	// among are the nodes whose records count.
	among []ident.Node

	mu      sync.Mutex
	unheard map[ident.Node]error
}

func (s *Service) inquire(depth blobpb.Depth, among []ident.Node) *inquiry {
	return &inquiry{s: s, depth: depth, among: among, unheard: map[ident.Node]error{}}
}

func (q *inquiry) silent() []ident.Node { return slices.Sorted(maps.Keys(q.unheard)) }

// question is what one node is asked.
type question struct {
	blobs []*sought
	names [][]byte
}

// find asks those who owe each blob. If their records do not yield it, it asks everybody
// for any form: stand-ins, caches, and what an earlier policy has left.
func (q *inquiry) find(ctx context.Context, blobs []*sought) {
	if len(blobs) == 0 {
		return
	}
	members, questions := q.s.members(blobs[0].in), map[ident.Node]question{}
	for _, b := range blobs {
		for _, d := range members.Debts(b.blob, b.size) {
			if name, asked := d.Form.Name(b.blob), questions[d.Node]; slices.Contains(q.among, d.Node) {
				questions[d.Node] = question{append(asked.blobs, b), append(asked.names, name[:])}
			}
		}
	}
	q.put(ctx, questions, false)
	for node := range q.unheard {
		for _, b := range questions[node].blobs {
			b.unheard = with(b.unheard, node)
		}
	}
	q.canvass(ctx, those(blobs, func(b *sought) bool { return !b.readable() }))
}

// verify is find for blobs that had committed by some time. It looks twice at those that are not
// sound, and returns them: a holder may be about to fetch one, and a record may have moved
// from a node that was yet to be asked to one that had been.
func (q *inquiry) verify(ctx context.Context, blobs []*sought, committed time.Time) (suspects []*sought) {
	q.find(ctx, blobs)
	suspects = those(blobs, func(b *sought) bool { return b.short() || !b.readable() })
	if len(suspects) > 0 && wait.For(ctx, time.Until(committed.Add(catchUpGrace))) == nil {
		for _, b := range suspects {
			b.found, b.absent = nil, nil // rot stays on record, though it may have been mended by now
		}
		q.find(ctx, suspects)
	}
	return suspects
}

// canvass asks everybody for any form of some blobs.
func (q *inquiry) canvass(ctx context.Context, blobs []*sought) {
	if len(blobs) == 0 {
		return
	}
	all, questions := question{blobs: blobs}, map[ident.Node]question{}
	for _, b := range blobs {
		all.names = append(all.names, b.blob[:])
	}
	for _, node := range q.among {
		questions[node] = all
	}
	q.put(ctx, questions, true)
}

func (q *inquiry) put(ctx context.Context, questions map[ident.Node]question, anyForm bool) {
	silent := q.silent()
	var asking sync.WaitGroup
	for node, asked := range questions {
		if slices.Contains(silent, node) {
			continue
		}
		asking.Go(func() {
			reply, err := q.s.examine(ctx, node, &blobpb.ExamineRequest{Names: asked.names, Depth: q.depth, AnyForm: anyForm})
			q.mu.Lock()
			defer q.mu.Unlock()
			if err == nil {
				err = asked.note(node, reply, !anyForm)
			}
			if err != nil {
				q.unheard[node] = err
			}
		})
	}
	asking.Wait()
}

var errStrayRecord = errors.New("the reply names a record that the request did not")

func (asked question) note(node ident.Node, reply *blobpb.ExamineReply, owed bool) error {
	there := make([]bool, len(asked.blobs))
	for _, r := range reply.GetRecords() {
		if int64(r.GetPosition()) >= int64(len(there)) {
			return errStrayRecord
		}
		b, name := asked.blobs[r.GetPosition()], chunk.Hash(asked.names[r.GetPosition()])
		copy(name[erasure.StemBytes:], r.GetTail())
		switch form, ok := erasure.FormOf(b.blob, name); {
		case !ok:
			return errStrayRecord
		case r.GetRotten():
			b.rotten = with(b.rotten, node)
		default:
			b.found = with(b.found, Debt{node, form})
		}
		there[r.GetPosition()] = true
	}
	for i, b := range asked.blobs {
		if owed && !there[i] {
			b.absent = with(b.absent, node)
		}
	}
	return nil
}

// with adds to a small set.
func with[T comparable](set []T, members ...T) []T {
	for _, m := range members {
		if !slices.Contains(set, m) {
			set = append(set, m)
		}
	}
	return set
}
