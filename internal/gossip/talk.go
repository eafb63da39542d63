package gossip

import (
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
)

// callTimeout lets a full message each way through a link of 300 kbit/s.
const callTimeout = 2 * time.Minute

// talk is the calling side of a round or a push: it trades pages with one peer
// for as long as that gets either of them further.
type talk struct {
	*Service
	peer    ident.Node
	pulls   bool // it wants the peer's ops as well
	relay   bool
	errands []errand
	index   []mark // that the peer has yet to be sent
	bulk    bool   // a page has overflowed

	pull, push phase
}

// errand is a page that has yet to be sent.
type errand struct {
	container ident.Container
	theirs    pool.Summary
	gives     bool // it is to have the ops that theirs lacks
	guess     bool // theirs is only supposed
	asks      bool // it is worth sending without ops
}

// finish runs the errands, and those that come of them.
func (t *talk) finish() error {
	for leads := false; len(t.errands) > 0 || t.index != nil; {
		if t.bulk && t.pulls && !leads {
			leads = true
			defer t.lead()()
		}
		here, err := t.survey()
		if err != nil {
			return err
		}
		request := message{index: t.index, relay: t.relay}
		t.index = nil
		if request.pages, err = t.nextPages(here); err != nil {
			return err
		}
		if len(request.pages) > 0 || request.index != nil {
			if _, err := t.exchange(here, request); err != nil {
				return err
			}
		}
	}
	return nil
}

// lead notes that the talk is trading a backlog, until done.
func (t *talk) lead() (done func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.Service.peer(t.peer)
	p.backlogs.Add(1)
	return func() { p.backlogs.Add(-1) }
}

// overrules reports whether a peer's round is to leave ops to one of this node's. If
// two that cross both went on, a backlog would travel twice.
func (s *Service) overrules(id ident.Node) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.config.Self < id && s.peer(id).backlogs.Load() > 0
}

func (t *talk) roomBytes() int {
	if t.bulk {
		return bulkRoomBytes
	}
	return smallRoomBytes
}

// nextPages takes as many errands as fit in a message.
func (t *talk) nextPages(here survey) (pages []page, err error) {
	for room := t.roomBytes(); len(t.errands) > 0 && room > 0 && len(pages) < maxPages; {
		e := t.errands[0]
		t.errands = t.errands[1:]
		h, follows := here.holding(e.container)
		if !follows {
			continue
		}
		p, err := t.describe(h, t.peer, e.theirs.Vector)
		if err == nil && e.gives {
			p.guess = e.guess
			err = t.fill(&p, h, t.peer, e.theirs, &room)
		}
		if err != nil {
			return nil, err
		}
		if e.asks || len(p.ops) > 0 {
			pages = append(pages, p)
		}
	}
	return pages, nil
}

// exchange makes one call, takes in the pages of its reply, and notes what is left to do.
func (t *talk) exchange(here survey, request message) (message, error) {
	if t.pulls {
		request.roomBytes = uint32(t.roomBytes())
	}
	began := time.Now()
	reply, err := t.call(here, request)
	if err != nil {
		return reply, err
	}
	latency := time.Since(began)
	t.pull.begin(latency)
	for _, sent := range request.pages {
		i := slices.IndexFunc(reply.pages, func(p page) bool { return p.container == sent.container })
		if i < 0 {
			continue
		}
		theirs := reply.pages[i]
		h, _ := here.holding(sent.container)
		taken, all := t.absorb(h, t.peer, reply, theirs)
		t.pull.ops += taken
		if len(sent.ops) > 0 {
			t.push.begin(latency)
			t.push.ops += int(theirs.taken)
		}
		if theirs.taken > 0 {
			t.stir()
		}
		next := errand{container: sent.container, theirs: theirs.summary, gives: owes(sent, theirs), asks: theirs.more && all}
		if next.gives || next.asks {
			t.errands = append(t.errands, next)
			t.bulk = t.bulk || sent.more || theirs.more
		}
	}
	return reply, nil
}

// owes reports whether a page and its answer call for another with ops. After one
// that had all that there were they do not, so a talk ends even while writes go on.
func owes(sent, answer page) bool {
	switch {
	case answer.closed:
		return false
	case len(sent.ops) == 0:
		return true // unless it turns out to lack none
	case covers(answer.summary.Vector, sent.ops):
		return sent.more
	default:
		return sent.guess
	}
}

func (t *talk) call(here survey, request message) (message, error) {
	t.sign(here, &request)
	ctx, cancel := context.WithTimeout(t.life, callTimeout)
	defer cancel()
	data, err := t.config.Network.Call(ctx, t.peer, request.encode(), t.bulk)
	if err != nil {
		return message{}, err
	}
	return decode(data)
}

func (p *phase) begin(latency time.Duration) {
	if !p.made {
		p.made, p.latency = true, latency
	}
}
