package web

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/promise"
)

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (fluidfs_\w+) (\w+)$`)
	metricLabel = regexp.MustCompile(`(?m)^fluidfs_\w+\{.*\}`)
	// A histogram's bounds are no promise.
	bound = regexp.MustCompile(`le="[^"]*"`)
)

func TestRoutesAndMetricsAreAsPromised(t *testing.T) {
	var lines promise.Lines
	simulate(t, func(c *console) {
		// It has one of each thing that a metric is about.
		c.node.status = control.Status{
			Nodes:   []control.Member{{Name: "CORE", Site: "SITE", Up: true}, {Name: "EDGE", Site: "SITE", Edge: true}},
			Buckets: []control.Bucket{{URL: "URL", Up: true}},
		}
		c.Started()
		for _, route := range []string{"/healthz", "/readyz", "/metrics"} {
			if c.get(route, noKey).StatusCode == http.StatusOK {
				lines.Add("GET %s", route)
			}
		}
		scrape := c.get("/metrics", noKey).body
		for _, match := range metricType.FindAllStringSubmatch(scrape, -1) {
			lines = append(lines, strings.Join(match[1:], " "))
		}
		lines = slices.Concat(lines, metricLabel.FindAllString(bound.ReplaceAllString(scrape, "le"), -1))
	})
	promise.Keep(t, "http.txt", lines)
}
