package client

import (
	"io"
	"log"
	"net"
	"os"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
)

// TestMain runs a node for the examples.
func TestMain(m *testing.M) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	cluster := rpctest.NewCluster(noTest{})
	defer cluster.Serve(listener, rpctest.NewTree())()
	if err := os.Setenv("FLUIDFS_TOKEN", cluster.Token("/", rpc.Read|rpc.Write, 24*time.Hour, listener.Addr().String()).Text()); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

// noTest stands in for the test that examples lack.
type noTest struct{ testing.TB }

func (noTest) Fatal(args ...any) { log.Fatal(args...) }
func (noTest) Error(args ...any) { log.Fatal(args...) }
func (noTest) Output() io.Writer { return os.Stderr }
func (noTest) Cleanup(func())    {}
