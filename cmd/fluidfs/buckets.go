package main

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/node"
)

// bucketFlags adds the flags for a directory in buckets. The function that it returns
// checks them, once they have been parsed. They are plain strings, since the error for a
// value that is refused repeats it, and a mistaken URL may hold a secret.
func bucketFlags(flags *pflag.FlagSet, b *node.Buckets) func() error {
	lists := flags.StringArray("bucket", nil, "keep the directory in the S3 bucket at this `URL`, in place of a cluster; give one, three or five")
	erasure := flags.String("erasure", "", "when founding on buckets, keep content by the code `K+M`, such as 2+1 (default: a copy in each)")
	replace := flags.String("replace-bucket", "", "have the new bucket at this `URL`, one of --bucket, take the place of the one that is left out")

	return func() (err error) {
		var urls []string
		for _, list := range *lists { // a variable has them all
			more := strings.FieldsFunc(list, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
			if len(more) == 0 {
				// An unset shell variable must not found a cluster, or a set of fewer buckets.
				return errors.New("--bucket is empty: give a URL such as s3://BUCKET/PREFIX")
			}
			urls = append(urls, more...)
		}
		if b.Addresses, err = node.ParseBuckets(urls); err != nil {
			return err
		}
		if flags.Changed("erasure") {
			if b.Layout, err = node.ParseLayout(*erasure); err != nil {
				return err
			}
		}
		if flags.Changed("replace-bucket") {
			if b.Replace, err = bucket.ParseAddress(*replace); err != nil {
				return fmt.Errorf("--replace-bucket: %w", err)
			}
		}
		return nil
	}
}
