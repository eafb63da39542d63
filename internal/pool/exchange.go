package pool

import (
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Summary is what a node has of a container.
type Summary struct {
	Forte  meta.Forte // of its replica
	Vector Vector     // the ops that it has, committed or not
}

// Code lists the summary's fields.
func (s *Summary) Code(c *codec.Codec) {
	codeForte(c, &s.Forte)
	s.Vector.code(c)
}

// Summary names the origins that have ops in the pool, and those of another vector.
func (p *Pool) Summary(also Vector) (s Summary, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state == nil {
		return s, ErrGone
	}
	s = Summary{p.forte, Vector{}}
	for _, origin := range slices.AppendSeq(also.origins(), maps.Keys(p.runs)) {
		if s.Vector[origin], err = p.has(origin); err != nil {
			return s, err
		}
	}
	return s, nil
}

// has returns the last of an origin's ops that has committed, or is here and may leave.
func (p *Pool) has(origin ident.Node) (uint64, error) {
	r, exists := p.runs[origin]
	if !exists {
		return appliedIn(p.state, origin)
	}
	return max(r.applied, p.free(origin)), nil
}

// free returns the last of an origin's ops in the pool that may leave the node.
func (p *Pool) free(origin ident.Node) uint64 {
	if origin == p.self {
		return min(p.runs[origin].last, p.synced)
	}
	return p.runs[origin].last
}

// Missing returns about maxBytes of the uncommitted ops that a peer lacks and can take,
// in an order in which it can. Unless withhold is nil, it leaves out the ops for which
// that is true, and all that build on them.
func (p *Pool) Missing(peer Summary, maxBytes int, withhold func(Entry) bool) (page []Entry, more bool, _ error) {
	p.mu.Lock()
	var rest merge
	has := Vector{} // what the peer will have, of the origins of which it lacks something
	for origin, r := range p.runs {
		last, named := peer.Vector[origin]
		if !named {
			last = r.applied // or it will turn the ops down, and name the origin next time
		}
		if last < r.last {
			has[origin], rest = last, append(rest, p.cursorIn(origin, max(last, r.applied), p.free(origin)))
		}
	}
	p.mu.Unlock()

	lacks := func(id meta.OpID) bool {
		last, known := has[id.Origin]
		return known && last < id.Seq
	}
	for bytes := 0; ; {
		e, from, err := rest.first()
		switch {
		case e == nil || e.Op.Forte.Compare(peer.Forte) > 0:
			return page, false, err
		case e.Op.Seq != has[e.Origin]+1, slices.ContainsFunc(e.Op.After, lacks):
		case len(page) > 0 && bytes+e.size > maxBytes:
			return page, true, nil
		case withhold == nil || !withhold(*e):
			page, bytes, has[e.Origin] = append(page, *e), bytes+e.size, e.Op.Seq
			from.pop()
			continue
		}
		rest = slices.DeleteFunc(rest, func(c *cursor) bool { return c == from })
	}
}

// Accept stores, durably, those of a peer's ops that the pool lacks and can take, and
// returns how many. It first asks carry for their blobs, which answers for how many of
// the ops, from the first, it has made those durable here.
func (p *Pool) Accept(offered []Entry, carry func([]meta.OpID) (int, error)) (int, error) {
	offered = slices.Clone(offered)
	for i := range offered {
		if err := offered[i].check(); err != nil {
			return 0, err
		}
	}
	p.mu.Lock()
	wanted, err := p.admit(offered)
	p.mu.Unlock()
	if len(wanted) == 0 || err != nil {
		return 0, err
	}
	if err := p.set.opts.Room(); err != nil {
		return 0, err
	}
	wanted, carryErr := withBlobs(wanted, carry)
	stored, err := p.addForeign(wanted)
	if stored > 0 && err == nil {
		err = p.db.Sync()
	}
	return stored, errors.Join(carryErr, err)
}

// withBlobs returns the ops before the first whose blobs carry does not bring.
func withBlobs(wanted []Entry, carry func([]meta.OpID) (int, error)) ([]Entry, error) {
	var ids []meta.OpID
	for _, e := range wanted {
		if _, ok := e.Need(); ok {
			ids = append(ids, e.ID())
		}
	}
	if len(ids) == 0 {
		return wanted, nil
	}
	carried, err := carry(ids)
	if carried < len(ids) {
		wanted = wanted[:slices.IndexFunc(wanted, func(e Entry) bool { return e.ID() == ids[carried] })]
	}
	return wanted, err
}

// admit returns the ops with which the pool stays gapless, causally closed and in bounds.
func (p *Pool) admit(offered []Entry) (admitted []Entry, err error) {
	if p.state == nil {
		return nil, ErrGone
	}
	has, tops, carried := Vector{}, map[ident.Node]rank{}, p.carried()
	for origin, r := range p.runs {
		tops[origin] = r.top
	}
	lacks := func(id meta.OpID) bool {
		if _, known := has[id.Origin]; !known && err == nil {
			has[id.Origin], err = p.has(id.Origin)
		}
		return has[id.Origin] < id.Seq
	}
	for _, e := range offered {
		if e.Origin == p.self || p.sealed || e.Op.Forte.Compare(p.forte) > 0 ||
			!lacks(e.ID()) || e.Op.Seq != has[e.Origin]+1 || slices.ContainsFunc(e.Op.After, lacks) {
			continue
		}
		if !tops[e.Origin].before(e.rank()) {
			return nil, errors.Join(err, malformed(e))
		}
		if carried.add(&e, +1); carried.ops > p.set.limits.carriedOps || carried.recordBytes > p.set.limits.carriedRecordBytes {
			break
		}
		admitted, has[e.Origin], tops[e.Origin] = append(admitted, e), e.Op.Seq, e.rank()
	}
	return admitted, err
}

func (p *Pool) addForeign(wanted []Entry) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	wanted, err := p.admit(wanted) // the log, or another peer, may have brought some since
	if len(wanted) == 0 || err != nil {
		return 0, err
	}
	ed := p.edit()
	for i := range wanted {
		if err := ed.add(&wanted[i]); err != nil {
			return 0, err
		}
		p.cfg.Clock.Observe(wanted[i].Op.Stamp)
	}
	if err := ed.commit(); err != nil {
		return 0, err
	}
	p.signal()
	p.ring(p.loadable)
	for i := 0; i < len(wanted) && err == nil; i++ {
		err = p.layForeign(&wanted[i])
	}
	return len(wanted), err
}

// PeerHas takes note of some other node's vector.
func (p *Pool) PeerHas(v Vector) {
	p.mu.Lock()
	defer p.mu.Unlock()
	shared := min(v[p.self], p.free(p.self))
	if shared <= p.ledger.shared || p.closed {
		return
	}
	ed := p.edit()
	ed.ledger.shared = shared
	err := p.cursorIn(p.self, p.ledger.shared, shared).each(func(e *Entry) error {
		ed.ledger.unshared.add(e, -1)
		return nil
	})
	if err == nil {
		err = ed.commit()
	}
	if err != nil {
		p.set.opts.Log.Warn("cannot record that another node has this one's changes", "container", p.id, "cause", err)
	}
}
