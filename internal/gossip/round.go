package gossip

import (
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// openingBytes bounds the pages that open a round.
	openingBytes = 1 << 10
	livelySpan   = 10 * time.Second

	// A node invites no more rounds than this: further callers are told that it
	// earns nothing, and so find another hub.
	hubRoundsPerSecond = 256
)

var errBusy = errors.New("the node is answering too many others")

// round brings this node and a peer level, and returns its reward.
//
// The first request has a page for some of the containers that are being written,
// so that the first reply can already bring what they lack, and a digest of
// everything else. Between nodes that agree, that is all.
func (s *Service) round(peer ident.Node) (reward float64, err error) {
	here, err := s.survey()
	if err != nil {
		return 0, err
	}
	opening, err := s.opening(here, peer)
	if err != nil {
		return 0, err
	}
	theirs := s.shared(here, peer, opening)
	t := &talk{Service: s, peer: peer, pulls: true}
	reply, err := t.exchange(here, message{opens: true, digest: sum(theirs), pages: opening})
	if err != nil {
		return 0, err
	}
	s.hear(here, peer, reply)
	if reply.index != nil {
		s.learnIndex(here, peer, reply.index)
		theirs, t.index = reply.index, here.marks
	}
	for _, id := range s.compare(here, peer, theirs, reply.connected) {
		if !slices.ContainsFunc(opening, func(p page) bool { return p.container == id }) {
			t.errands = append(t.errands, errand{container: id, asks: true})
		}
	}
	if err := t.finish(); err != nil {
		return 0, err
	}
	return t.pull.reward() + t.push.reward(), nil
}

func (s *Service) opening(here survey, peer ident.Node) (pages []page, err error) {
	lacks, room := s.lacks(peer), openingBytes
	for _, h := range here.holdings {
		if !s.lively(h) || lacks(logTopic(h.Group)) {
			continue
		}
		p, err := s.describe(h, peer, nil)
		if err != nil {
			return nil, err
		}
		if room -= p.bytes(); room < 0 || len(pages) == maxPages {
			break
		}
		pages = append(pages, p)
	}
	return pages, nil
}

// lively reports whether a container has uncommitted ops here, or lately had.
func (s *Service) lively(h holding) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.standing(h.Group)
	if len(h.vector) > 0 {
		st.livelyAt = time.Now()
	}
	return time.Since(st.livelyAt) < livelySpan
}

// answer serves a request of a round or of a push.
func (s *Service) answer(from ident.Node, data []byte) ([]byte, error) {
	if !s.answers.take() {
		return nil, errBusy
	}
	defer s.answers.free()
	request, err := decode(data)
	if err != nil {
		return nil, err
	}
	here, err := s.survey()
	if err != nil {
		return nil, err
	}
	if request.opens {
		s.hear(here, from, request)
	}
	var reply message
	if reply.pages, err = s.answerPages(here, from, request); err != nil {
		return nil, err
	}
	switch {
	case request.index != nil:
		s.learnIndex(here, from, request.index)
		s.compare(here, from, request.index, request.connected)
	case request.opens:
		if shared := s.shared(here, from, request.pages); sum(shared) == request.digest && len(reply.pages) == len(request.pages) {
			s.compare(here, from, shared, request.connected)
		} else {
			reply.index = here.marks
		}
	}
	s.sign(here, &reply)
	if request.opens && !s.callers.Allow() {
		reply.earnings = 0
	}
	return reply.encode(), nil
}

func (s *Service) answerPages(here survey, from ident.Node, request message) (pages []page, err error) {
	rtt, _ := s.config.Network.Distance(from)
	pull, push := phase{latency: rtt, made: request.opens}, phase{latency: rtt}
	room := int(request.roomBytes)
	overruled := room > 0 && s.overrules(from)
	for _, theirs := range request.pages {
		h, follows := here.holding(theirs.container)
		if !follows {
			continue
		}
		taken, _ := s.absorb(h, from, request, theirs)
		own, err := s.describe(h, from, theirs.summary.Vector)
		if err != nil {
			return nil, err
		}
		own.taken, own.closed = uint32(taken), own.closed || overruled
		if request.roomBytes > 0 && !theirs.closed && !overruled {
			if err := s.fill(&own, h, from, theirs.summary, &room); err != nil {
				return nil, err
			}
		}
		pages = append(pages, own)
		pull.ops, push.ops, push.made = pull.ops+len(own.ops), push.ops+taken, push.made || len(theirs.ops) > 0
	}
	if request.roomBytes > 0 { // a push is no round
		s.mu.Lock()
		defer s.mu.Unlock()
		s.earnings += (pull.reward() + push.reward()) * earningsWeight
	}
	return pages, nil
}

// hear notes what a peer says of itself.
func (s *Service) hear(here survey, from ident.Node, m message) {
	secondHand := m.connected && !here.connected()
	s.mu.Lock()
	defer s.mu.Unlock()
	if secondHand {
		s.secondHandAt = time.Now()
	}
	s.chooser.hear(from, float64(m.earnings)/1e6)
}

// sign adds what every message says of its sender.
func (s *Service) sign(here survey, m *message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m.connected, m.earnings = here.connected(), uint32(min(s.earnings, 1e3)*1e6)
}
