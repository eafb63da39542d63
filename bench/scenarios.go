package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

const (
	// shiftTime outlasts the rest that the root gives a container after a move,
	// which would otherwise count as time taken to follow.
	shiftTime = 8 * timelineStep

	// aftermath is how long after its command a move is blamed for any wait, and
	// ordinaryTime how long the clients are watched between moves.
	aftermath    = 2 * time.Second
	ordinaryTime = 2 * time.Second
)

// shiftLoad has each site's client work in its own site's container, then in the
// next site's, and then in the third. Nobody tells the root.
func (s *stage) shiftLoad(ctx context.Context) ([]grid, error) {
	var names []string
	for _, site := range siteNames {
		names = append(names, "client at "+site)
	}
	summary := grid{Title: "All clients", Columns: []string{"writes/s before", "writes/s from afar", "seconds until all have moved", "writes/s after"}}
	bySite := make([]commits, len(siteNames))
	var whole span
	for shift := range siteNames {
		began := time.Now()
		if shift == 0 {
			whole.from = began
		} else {
			began = s.note("the clients shift")
		}
		var clients []*client
		for site := range siteNames {
			clients = append(clients, s.employ(site, onward(site, shift), false))
		}
		err := s.awaitContainers(ctx, 0, "the containers are with their clients", func(home int, c control.Container) bool {
			return c.State == control.Ready && c.Leader != "" && onward(siteOf(c.Leader), shift) == home
		})
		if err != nil {
			return nil, err
		}
		followed, stay := time.Now(), steadyTime
		if shift == 1 {
			stay = max(stay, time.Until(began.Add(shiftTime)))
		}
		if err := sleep(ctx, stay); err != nil {
			return nil, err
		}
		whole.to = time.Now()
		stop(clients)
		for site, c := range clients {
			bySite[site] = append(bySite[site], c.commits()...)
		}
		if all := slices.Concat(bySite...); shift > 0 {
			summary.add(fmt.Sprint("shift ", shift), all.rate(ending(began, timelineStep)), all.rate(lasting(began.Add(timelineStep/2), timelineStep)),
				followed.Sub(began).Seconds(), all.rate(ending(whole.to, timelineStep)))
		}
	}
	epochs, err := s.epochs(ctx)
	return []grid{timeline(whole, timelineStep, names, bySite, append(epochs, s.events...)), summary}, err
}

// cutSite cuts off the site of the root's leader, which is the worst to lose,
// until its container has failed over. A client inside goes on for as long as the
// old voters may serve it, and its writes have to come back when they do.
func (s *stage) cutSite(ctx context.Context) ([]grid, error) {
	status, err := ask[control.Status](ctx, s.nodes[0], "status")
	if err != nil {
		return nil, err
	}
	lost := max(0, siteOf(status.RootLeader))
	near, far := onward(lost, 1), onward(lost, 2)
	whole := span{from: time.Now()}
	var names []string
	for _, c := range []struct{ site, home int }{{near, lost}, {lost, lost}, {near, near}, {far, far}} {
		s.employ(c.site, c.home, c.home == lost)
		names = append(names, fmt.Sprintf("/%s from %s", siteNames[c.home], siteNames[c.site]))
	}
	if err := sleep(ctx, steadyTime); err != nil {
		return nil, err
	}

	s.network.cut(s.network.sites[lost])
	cut := s.note("site %s, with the root's leader, is cut off", siteNames[lost])
	err = s.awaitContainers(ctx, near, "the container has failed over", func(home int, c control.Container) bool {
		return home != lost || c.State == control.Unstable
	})
	if err == nil {
		err = sleep(ctx, steadyTime)
	}
	if err != nil {
		return nil, err
	}

	s.network.heal()
	healed := s.note("the network heals")
	err = s.awaitContainers(ctx, near, "the container is stable", func(_ int, c control.Container) bool { return c.State == control.Ready })
	if err != nil {
		return nil, err
	}
	s.note("the container is stable")
	err = await(ctx, "the client that was cut off commits", pollInterval, func() (bool, error) {
		return s.clients[1].commits().rate(span{healed, time.Now()}) > 0, nil
	})
	if err == nil {
		err = sleep(ctx, steadyTime)
	}
	if err != nil {
		return nil, err
	}
	whole.to = time.Now()
	stop(s.clients)

	summary := grid{Title: "Client", Columns: []string{"writes/s before the cut", "writes/s before healing", "writes/s at the end", "longest wait, s"}}
	var all []commits
	for i, client := range s.clients {
		c := client.commits()
		all = append(all, c)
		summary.add(names[i], c.rate(ending(cut, timelineStep)), c.rate(ending(healed, timelineStep)), c.rate(ending(whole.to, timelineStep)),
			slices.Max(c.gaps(span{cut, whole.to})).Seconds())
	}
	epochs, err := s.epochs(ctx)
	return []grid{timeline(whole, timelineStep, names, all, append(epochs, s.events...)), summary}, err
}

// timeMoves takes a container round the sites, once a round, while a client at
// each works in it, and one more in a container that stays.
func (s *stage) timeMoves(ctx context.Context) ([]grid, error) {
	for site := range siteNames {
		s.employ(site, 0, false)
	}
	bystander := s.employ(1, 1, false)
	if err := sleep(ctx, steadyTime); err != nil {
		return nil, err
	}
	columns := []string{"old site", "new site", "third site", "another container"}
	pauses := grid{Title: "Longest gap less the ordinary, in round trips", Columns: columns}
	longest := grid{Title: "Longest gap between commits, in ms", Columns: columns}
	for move := range s.rounds * len(siteNames) {
		from, to := onward(move, 0), onward(move, 1)
		label := siteNames[from] + " to " + siteNames[to]
		during := span{from: s.note("moving from %s", label)}
		if err := s.container(ctx, from, "move", siteNames[0], "--site", siteNames[to]); err != nil {
			return nil, err
		}
		during.to = time.Now().Add(aftermath)
		if err := sleep(ctx, aftermath+ordinaryTime); err != nil {
			return nil, err
		}
		var beyond, gaps []float64
		for _, c := range []*client{s.clients[from], s.clients[to], s.clients[onward(move, 2)], bystander} {
			gap, ordinary := c.commits().disturbance(during)
			beyond, gaps = append(beyond, float64(gap-ordinary)/float64(s.rtt)), append(gaps, millis(gap))
		}
		pauses.add(label, beyond...)
		longest.add(label, gaps...)
	}
	pauses.Rows, longest.Rows = append(pauses.Rows, pauses.summary()...), longest.summary()
	return []grid{pauses, longest}, nil
}

// disturbance returns the longest gap in a span, and the median gap just before or
// just after it, whichever is longer: a move changes how far away the voters are.
func (c commits) disturbance(s span) (longest, ordinary time.Duration) {
	return slices.Max(c.gaps(s)), max(median(c.gaps(ending(s.from, ordinaryTime))), median(c.gaps(lasting(s.to, ordinaryTime))))
}
