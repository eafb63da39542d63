package main

import (
	"fmt"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func describeBuckets(list []control.Bucket) string {
	buckets := [][]string{{"BUCKET", "STATE", "ROUND TRIP", "GET", "PUT", "LIST", "DELETE", "SENT", "RECEIVED"}}
	for _, b := range list {
		state, roundTrip := "down", "-"
		if b.Up {
			state = either(b.LacksBytes > 0, fmt.Sprintf("lacks %v", cli.Size(b.LacksBytes)), "up")
			roundTrip = either(b.RTTMillis > 0, fmt.Sprintf("%.1f ms", b.RTTMillis), "-")
		}
		r := b.Requests
		buckets = append(buckets, []string{
			cli.Name(b.URL), state, roundTrip, fmt.Sprint(r.Get), fmt.Sprint(r.Put), fmt.Sprint(r.List), fmt.Sprint(r.Delete),
			cli.Size(b.SentBytes).String(), cli.Size(b.ReceivedBytes).String(),
		})
	}
	return table(buckets)
}

// bucketFacts stand where the cluster's do.
func bucketFacts(s control.Status) [][]string {
	var members, holdouts []string
	for _, m := range s.Nodes {
		if members = append(members, m.Name); m.HoldsBack {
			holdouts = append(holdouts, m.Name)
		}
	}
	facts := [][]string{{"Nodes", names(members)}}
	for _, c := range s.Containers {
		kept := either(c.Policy.Erasure == "", "a copy in each", "erasure coded "+cli.Name(c.Policy.Erasure))
		facts = append(facts, []string{"In buckets", fmt.Sprintf("%v, %s; %s", cli.Size(s.Space.BucketBytes), kept, either(s.Settled, "settled", "not settled"))})
		if c.Policy.Retention != "" {
			facts = append(facts, []string{"Retention", cli.Name(c.Policy.Retention)})
		}
	}
	if len(holdouts) > 0 {
		facts = append(facts, []string{"Old versions", "kept for " + names(holdouts) + ", until seen there (or see fluidctl node remove)"})
	}
	return facts
}
