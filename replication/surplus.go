package replication

import (
	"context"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A move, a change of policy or a write during an outage leaves durable copies on nodes
// that do not owe them. One goes only if, for every container that needs its blob, all who
// owe a form of that give a receipt. Two nodes that disagree on who owes it cannot both let
// go: the one that gives its receipt first keeps its copy through this collection.

// markUnreplaced keeps the surplus copies for which some receipt cannot be had.
func (w *sweeper) markUnreplaced(ctx context.Context) error {
	surplus := w.candidates.count((*candidate).surplus)
	if surplus == 0 {
		return nil
	}
	unheard := map[ident.Node]bool{}
	for _, id := range w.Containers {
		h := handover{w: w, members: w.s.members(id), unheard: unheard}
		if err := w.scan(ctx, id, func(e chunk.Extent) error { return h.add(ctx, e) }); err != nil {
			return err
		}
		h.flush(ctx)
	}
	w.Surplus += surplus - w.candidates.count((*candidate).surplus)
	return ctx.Err()
}

// handover gathers receipts for one container.
type handover struct {
	w       *sweeper
	members Members

	mu      sync.Mutex
	batch   []chunk.Extent
	unheard map[ident.Node]bool // those who have failed to answer are not asked again
}

func (h *handover) add(ctx context.Context, e chunk.Extent) error {
	if h.w.candidates.forms(e.Blob).count((*candidate).surplus) == 0 {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.batch = append(h.batch, e); len(h.batch) == maxRequestHashes {
		h.flush(ctx)
	}
	return ctx.Err()
}

func (h *handover) flush(ctx context.Context) {
	names, complete := map[ident.Node][][]byte{}, h.complete()
	for _, e := range h.batch {
		debts := h.members.Debts(e.Blob, e.BlobBytes())
		if !complete || len(debts) == 0 {
			h.keep(e.Blob)
			continue
		}
		for _, debt := range debts {
			name := debt.Form.Name(e.Blob)
			names[debt.Node] = append(names[debt.Node], name[:])
		}
	}
	h.batch = h.batch[:0]
	for node, owed := range names {
		lacks := h.ask(ctx, node, owed)
		for i, name := range owed {
			if lacks == nil || lacks[i] {
				h.keep(chunk.Hash(name))
			}
		}
	}
}

// complete reports whether the debts add up to the policy, on nodes that are staying.
func (h *handover) complete() bool {
	leaving := h.w.s.config.Nodes().Leaving
	return !slices.ContainsFunc(h.members.Layout.Sites, func(site []ident.Node) bool { return len(site) == 0 }) &&
		!slices.ContainsFunc(h.members.Holders, func(node ident.Node) bool { return slices.Contains(leaving, node) })
}

// ask returns which records a node gives no receipt for, or nil if it does not answer.
func (h *handover) ask(ctx context.Context, node ident.Node, names [][]byte) []bool {
	if h.unheard[node] || !h.w.s.config.Mesh.Link(node).Up {
		return nil
	}
	lacks, err := h.w.s.withoutReceipt(ctx, node, names)
	if err != nil {
		h.unheard[node] = true
		return nil
	}
	return lacks
}

// keep flags every form of the blob that a name is a form of.
func (h *handover) keep(name chunk.Hash) { h.w.candidates.forms(name).flagAll(mustStay) }
