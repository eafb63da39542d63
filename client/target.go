package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/sla"
)

var errShort = errors.New("its answer was too old or too late")

// sessionRead is one read under an SLA.
//
// It asks by the route with the highest expected utility. If that fails, falls
// short, or is still silent when the choice that it aimed at has run out of time,
// it asks by the best of the others. The first answer that meets a choice wins.
type sessionRead[R response] struct {
	monitor *monitor
	rounds  *rounds
	path    string
	sla     sla.SLA
	needs   map[sla.Consistency]need
	ask     request[R]
	began   time.Time

	untried []route // in this round
	pending []*attempt[R]
	done    chan *attempt[R]
}

type attempt[R response] struct {
	route
	sent, due time.Time
	demanded  []sla.Consistency
	cancel    func()

	reply R
	err   error
}

func readInSession[R response](ctx context.Context, c *Client, path string, o options, ask request[R]) (reply R, release func(), err error) {
	r := &sessionRead[R]{monitor: c.cluster.monitor, rounds: c.cluster.rounds(), path: path, sla: c.session.sla, ask: ask, began: time.Now()}
	if o.sla != nil {
		r.sla = o.sla
	}
	if r.needs, err = c.session.needs(r.sla, path); err != nil {
		return reply, nil, err
	}
	r.untried = r.monitor.routes(r.sla)
	r.done = make(chan *attempt[R], len(r.untried))
	r.monitor.probe(c.cluster.life, path, r.untried)
	a, rank, err := r.run(ctx)
	r.abandon()
	if err != nil {
		if lost := refusalOf(err).GetLost(); lost != nil {
			c.session.forget(lost)
		}
		if o.report != nil {
			*o.report = Outcome{Rank: -1, Took: time.Since(r.began)}
		}
		return reply, nil, err
	}
	c.session.read(path, servedOf(a.reply, a.err).GetReplicas())
	if o.report != nil && rank >= o.report.Rank {
		*o.report = Outcome{rank, choiceOf(r.sla[rank]), a.node.addr, time.Since(r.began)}
	}
	if a.err != nil {
		a.cancel()
	}
	return a.reply, a.cancel, a.err
}

// run returns an attempt that met a choice, if only by finding the path absent.
func (r *sessionRead[R]) run(ctx context.Context) (*attempt[R], int, error) {
	late := time.NewTimer(r.sla.Limit())
	defer late.Stop()
	for {
		var wake <-chan time.Time
		if a := r.launch(ctx); a != nil {
			wake = time.After(time.Until(a.due))
		} else if pause, err := r.rounds.next(); err == nil {
			wake = time.After(pause)
			r.untried = slices.DeleteFunc(r.monitor.routes(r.sla), func(route route) bool {
				return slices.ContainsFunc(r.pending, func(a *attempt[R]) bool { return a.route == route })
			})
		} else if len(r.pending) == 0 {
			return nil, 0, r.unmet(err)
		}
		select {
		case <-wake:
		case <-late.C:
			return nil, 0, r.unmet(nil)
		case <-ctx.Done():
		case a := <-r.done:
			if rank, won, err := r.judge(ctx, a); won || err != nil {
				return a, rank, err
			}
		}
		if err := r.rounds.interrupted(ctx); err != nil {
			return nil, 0, err
		}
	}
}

// launch makes an attempt by the best untried route, if any could meet a choice.
func (r *sessionRead[R]) launch(ctx context.Context) *attempt[R] {
	spent := time.Since(r.began)
	choice, home, ok := r.monitor.choose(r.sla, r.needs, r.path, r.untried, spent)
	if !ok {
		return nil
	}
	target := r.sla[choice.Rank]
	a := &attempt[R]{route: r.untried[choice.Route], sent: time.Now()}
	a.due = a.sent.Add(min(target.Limit()-spent, silence))
	r.untried = slices.Delete(r.untried, choice.Route, choice.Route+1)
	r.pending = append(r.pending, a)

	var demands []*api.Consistency
	if a.strong {
		// Catching up does not bring back what a failover lost, nor fetch what
		// another node has only accepted, so the positions are still needed.
		a.demanded = append(a.demanded, target.Consistency)
		demands = append(demands, &api.Consistency{Strong: true, AtLeast: r.needs[target.Consistency].floor.positions()})
	}
	for _, sub := range r.sla {
		if c := sub.Consistency; !a.strong && c != sla.Strong && spent < sub.Limit() && !slices.Contains(a.demanded, c) {
			a.demanded, demands = append(a.demanded, c), append(demands, r.needs[c].demand(home))
		}
	}
	ctx, a.cancel = context.WithCancel(ctx)
	go func() {
		a.reply, a.err = r.ask(ctx, a.node, demands)
		r.done <- a
	}()
	return a
}

// judge decides whether an attempt that has ended wins, or ends the read with an error.
func (r *sessionRead[R]) judge(ctx context.Context, a *attempt[R]) (rank int, won bool, err error) {
	r.pending = slices.DeleteFunc(r.pending, func(other *attempt[R]) bool { return other == a })
	served := servedOf(a.reply, a.err)
	if !errors.Is(ctx.Err(), context.Canceled) {
		r.monitor.observe(a.route, r.path, a.sent, served.GetReplicas(), timed(a.route, a.err))
	}
	switch {
	case retryable(a.err):
		r.rounds.failed(a.node, a.err)
	case a.err != nil && (served == nil || refusalOf(a.err).GetLost() != nil):
		err = a.err
	default:
		if rank, won = r.sla.Met(time.Since(r.began), func(c sla.Consistency) bool { return r.holds(a, served, c) }); won {
			return rank, true, nil
		}
		r.rounds.failed(a.node, errShort)
	}
	a.cancel()
	return 0, false, err
}

// holds reports whether an answer is known to meet a guarantee.
func (r *sessionRead[R]) holds(a *attempt[R], served *api.Served, c sla.Consistency) bool {
	if c == sla.Strong {
		return a.strong
	}
	need := r.needs[c]
	vouched := slices.Index(a.demanded, c) == int(served.GetMet())
	return (vouched || need.reachedBy(served.GetReplicas())) && (a.strong || need.freshIn(served.GetReplicas(), a.sent))
}

// abandon ends the attempts that are left. One that is overdue counts as lost.
func (r *sessionRead[R]) abandon() {
	for _, a := range r.pending {
		a.cancel()
		if !time.Now().Before(a.due) {
			r.monitor.observe(a.route, r.path, a.sent, nil, false)
		}
	}
}

// unmet explains a read whose SLA, or whose patience, has run out.
func (r *sessionRead[R]) unmet(cause error) error {
	switch {
	case r.rounds.final != nil:
		return r.rounds.final
	case cause != nil:
		return fmt.Errorf("%w (%v): %w", ErrUnmet, r.sla, cause)
	case r.rounds.last != nil:
		return fmt.Errorf("%w (%v); %w", ErrUnmet, r.sla, r.rounds.last)
	}
	return fmt.Errorf("%w (%v)", ErrUnmet, r.sla)
}
