# frozen_string_literal: true

# One process of the `sidekiq` case. src/jobs.rs says what it must do.
$VERBOSE = nil
$stdout.sync = true
require 'sidekiq/cli' if ENV.fetch('JOBS_ROLE') == 'work'
require 'sidekiq'

# Notes that it has run.
class Job
  include Sidekiq::Job

  def perform(number)
    Sidekiq.redis { |redis| redis.sadd('done', [number]) }
  end
end

if Sidekiq.server?
  Sidekiq.configure_server { |config| config.on(:startup) { puts 'ready' } }
  # The command line must name a file to require, and this one is loaded already.
  $LOADED_FEATURES << __FILE__
  Sidekiq::CLI.instance.parse(['--require', __FILE__, '--concurrency', '10', '--environment', 'production'])
  Sidekiq.logger.level = :error
  Sidekiq::CLI.instance.run
else
  Sidekiq.redis(&:ping)
  puts 'ready'
  $stdin.gets
  Integer(ENV.fetch('JOBS_COUNT')).times { |number| Job.perform_async(number) }
  sleep
end
