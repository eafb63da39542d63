package gossip

import (
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/meta"
)

// smallContentBytes is the most that an op may have written to be spread in any case.
const smallContentBytes = 64 << 10

// describe returns a page without ops. Its vector names the origins of also too.
func (s *Service) describe(h holding, to ident.Node, also pool.Vector) (p page, err error) {
	p = page{container: h.Group, applied: h.Applied, closed: h.pool == nil || s.refuses(to, h.Group)}
	if h.pool != nil {
		p.summary, err = h.pool.Summary(also)
	}
	return p, err
}

// fill adds to a page the ops that a peer lacks, and takes their size from room.
func (s *Service) fill(p *page, h holding, to ident.Node, theirs pool.Summary, room *int) (err error) {
	blobs := s.blobs(h.Group)
	if blobs == nil || !exceeds(p.summary.Vector, theirs.Vector) {
		return nil
	}
	if *room <= 0 {
		p.more = true
		return nil
	}
	byLog := sync.OnceValue(func() bool { return h.Connected && s.leavesToLog(to) })
	p.ops, p.more, err = h.pool.Missing(theirs, *room/4, func(e pool.Entry) bool { return e.Bytes > smallContentBytes && byLog() })
	if err != nil || len(p.ops) == 0 {
		return err
	}
	var withContent []meta.OpID
	for _, e := range p.ops {
		if _, needs := e.Need(); needs {
			withContent = append(withContent, e.ID())
		}
	}
	if len(withContent) > 0 {
		p.parcel, err = blobs.Pack(withContent, *room-*room/4)
	}
	*room -= p.bytes()
	return err
}

// leavesToLog reports whether a node that has a leader in reach should spare a
// peer its large content. But to commit that, it must also reach the voters: if
// it may not, a core node has to carry it.
func (s *Service) leavesToLog(peer ident.Node) bool {
	r := s.roster()
	return !r.coreDown || !slices.ContainsFunc(r.members, func(m Member) bool { return m.ID == peer && m.Core })
}

// absorb acts on a peer's page. It returns how many of its ops were new, and
// whether this node now has them all.
func (s *Service) absorb(h holding, from ident.Node, m message, p page) (taken int, all bool) {
	if p.applied.Compare(h.Applied) > 0 {
		s.config.Logs.Ahead(from, h.Group, p.applied)
	}
	s.peerStands(h, p.applied, p.summary.Vector, m.connected)
	if len(p.ops) == 0 {
		return 0, true
	}
	return s.admit(delivery{page: p, from: from, relay: m.relay, pool: h.pool, blobs: s.blobs(h.Group)})
}

// exceeds reports whether a has an op that b has not.
func exceeds(a, b pool.Vector) bool {
	for origin, seq := range a {
		if seq > b[origin] {
			return true
		}
	}
	return false
}

func covers(v pool.Vector, ops []pool.Entry) bool {
	return !slices.ContainsFunc(ops, func(e pool.Entry) bool { return e.Op.Seq > v[e.Origin] })
}
